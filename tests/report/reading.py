"""Reading a page as a person would: the text of its tables, and the signs in their headings."""

from decimal import Decimal
from typing import NamedTuple

# Turns every table's pages, and chooses every account.
_READ = """() => {
  const texts = (row) => [...row.children].map((cell) => cell.textContent);
  function read(section, place, visit = () => {}) {
    const rows = [];
    for (;;) {
      for (let i = 0; i < section.querySelectorAll("tbody tr").length; i++) {
        const row = section.querySelectorAll("tbody tr")[i];
        rows.push(texts(row));
        visit(row);
      }
      const next = section.querySelector(".pager button:last-child");
      if (next.disabled) break;
      next.click();
    }
    const title = section.querySelector("h3")?.textContent ?? "Accounts";
    return [place, title, texts(section.querySelector("thead tr")), rows];
  }
  const within = (id, place) =>
    [...document.querySelectorAll(`#${id} section:has(table)`)].map((own) => read(own, place));
  const details = {};
  const accounts = read(document.querySelector("#accounts section"), "", (row) => {
    const name = row.firstChild.textContent;
    row.click();
    details[name] = within("detail", name);
  });
  return [...within("overview", ""), accounts, ...Object.values(details).flat()];
}"""


class Table(NamedTuple):
    account: str  # whose detail it is in
    title: str
    headings: list
    rows: list

    def records(self):
        names = [heading.split("\xa0")[-1] for heading in self.headings]
        return [dict(zip(names, row, strict=True)) for row in self.rows]


def number(text):
    return Decimal(text.replace(",", "") or 0)


class Page:
    """Reading it checks that every row adds up as its headings say, to the digit."""

    def __init__(self, page):
        self.tables = [Table(*found) for found in page.evaluate(_READ)]
        self.headlines = [
            " ".join(own.split()) for own in page.locator("#headlines button").all_inner_texts()
        ]
        self.added = set()  # the titles of the tables that hold a sum
        for table in self.tables:
            signs = [heading[0] if "\xa0" in heading else "" for heading in table.headings]
            for total in (place for place, sign in enumerate(signs) if sign == "="):
                first = max(place for place in range(total) if signs[place] != "+")
                self.added.add(table.title)
                for row in table.rows:
                    assert sum(map(number, row[first:total])) == number(row[total]), (
                        table[:3],
                        row,
                    )

    def rows(self, title, account=""):
        found = [t for t in self.tables if t.title.startswith(title) and t.account == account]
        assert found, f"no table {title!r}"
        return [row for table in found for row in table.records()]

    def column(self, title, name):
        """By account."""
        return {row["Account"]: row[name] for row in self.rows(title)}
