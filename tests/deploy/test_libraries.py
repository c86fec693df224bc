"""What we need of a library, where releases differ without any error."""

import numpy as np

from riskcube.sections.holidays import target_holidays


def test_target_was_closed_on_the_last_day_of_1999_and_of_2001_only():
    new_years_eves = np.array([f"{year}-12-31" for year in range(1999, 2004)], "datetime64[D]")
    assert np.isin(new_years_eves, target_holidays()).tolist() == [True, False, True, False, False]
