import pandas as pd
import pytest
from support import answer, refusal


def test_the_flags_that_a_refusal_names_settle_it(tmp_path):
    text, book = str(tmp_path / "a.csv"), str(tmp_path / "a.xlsx")
    table = pd.DataFrame({"температура воздуха": [f"4,{100 + i * i % 37}" for i in range(12)]})
    table.to_csv(text, index=False, encoding="cp1251")
    with pd.ExcelWriter(book) as writer:
        table.to_excel(writer, sheet_name="north", index=False)
        table[:9].to_excel(writer, sheet_name="south", index=False)
    assert "--encoding" in refusal("fit", text)
    assert "--decimal" in refusal("fit", text, "--encoding", "cp1251")
    found = answer("fit", text, "--encoding", "cp1251", "--decimal", ".")
    assert (found["columns"], found["last_state"]) == (list(table), [pytest.approx(4115, abs=20)])
    assert "--sheet" in refusal("fit", book)
    assert answer("fit", book, "--sheet", "south", "--decimal", ",")["rows"] == 9
