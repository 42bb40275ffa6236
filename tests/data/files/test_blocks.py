"""A long file is parsed in blocks. That changes neither a result nor an error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchbsvd
from torchbsvd.data.files import containers, spreadsheets, table

ODD_CELLS = [
    "007",
    "+7",
    "7.0",
    "NA",
    "",
    " 7 ",
    "x",
    "é",
    '"a,b"',
    "1e3",
    "TRUE",
    "-",
    "#7",
    "1,5",
]


def outcome(path, **options):
    try:
        return torchbsvd.read(path, **options)
    except ValueError as error:
        return str(error).split(" gives")[-1].split(": ")[-1]


@settings(max_examples=150, phases=[Phase.generate])
@given(st.data())
def test_blocks_equal_cells(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    header = pick("source,target,weight", "row,column,value", "id,a,b")
    prefix, separator = pick("", "n"), pick(",", "\t", " ", "::", ";")
    cells = [
        [f"{prefix}{k // 9}", f"{prefix * (header[0] != 'i')}{k % 9 + 5}", str(k % 4)]
        for k in range(120)
    ]
    for _ in range(pick(0, 1, 1, 2)):
        line = cells[data.draw(st.integers(60, 119))]
        fault = pick("cell", "cell", "cell", "short", "long", "comment", "blank")
        if fault == "cell" and len(line) == 3:
            line[pick(0, 1, 2)] = pick(*ODD_CELLS)
        else:
            line[:] = {"short": line[:2], "long": [*line, "1"], "comment": ["# the end"]}.get(
                fault, []
            )
    path = tmp_path_factory.getbasetemp() / "long"
    text = pick("\n", "\r\n").join(map(separator.join, [header.split(","), *cells]))
    path.write_bytes(text.encode(pick("utf-8", "utf-16")))
    options = {"family": "gaussian", "decimal": ".", "delimiter": separator}
    options["layout"] = "matrix" if header[0] == "i" else None
    whole = outcome(path, **options)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"TOP": 10, "BLOCK": 90, "_LEAST_BLOCK_LINES": 1}.items():
            patch.setattr(containers, name, value)
        in_blocks = outcome(path, **options)
    if isinstance(whole, str):
        assert isinstance(in_blocks, str)
    else:
        pd.testing.assert_frame_equal(in_blocks, whole)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
@pytest.mark.parametrize("prefix", ["", "u"])
def test_regular_lines_make_no_python_cells(tmp_path, monkeypatch, name, prefix):
    i, j = np.divmod(np.arange(30_000), 200)
    ratings = pd.DataFrame(
        {"user": [f"{prefix}{k}" for k in i], "item": j, "rating": (i + j) % 9 / 2}
    )
    getattr(ratings, "to_parquet" if "parquet" in name else "to_csv")(tmp_path / name, index=False)
    monkeypatch.setattr(spreadsheets, "_CELLS_AT_THE_TOP", 3000)
    monkeypatch.setattr(table.Table, "_tidy_block", None)
    frame = torchbsvd.read(tmp_path / name).rename(index=str)
    assert (
        frame.stack()[list(zip(ratings.user, j, strict=True))].to_numpy() == ratings.rating
    ).all()


def test_a_bad_cell_far_down_is_named_by_its_line(read):
    with pytest.raises(ValueError, match="line 40002: column 'weight' is 'oops'"):
        read("source,target,weight\n" + "1,2,3\n" * 40_000 + "1,2,oops\n")
