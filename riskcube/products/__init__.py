"""One module for each family of products: its terms, its factors, its mark, its scenario value."""
