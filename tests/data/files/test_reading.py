import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbsvd
from torchbsvd.data.files import table

NAN = np.nan
FRAME = pd.DataFrame(
    [[1.5, -2, NAN], [1234.25, 0, 7], [3, 4.125, 1e-5]],
    ["NA", "Zürich", "007"],
    ["None", "b c", "東京"],
)
WORDS = st.sampled_from(
    ["Zürich", "São Paulo", "a,b", 'say "x"', "it's", "x;y", "naïve", "=A1+1", "g", "E"]
)


def assert_table(frame, values, rows=None, columns=None):
    np.testing.assert_array_equal(frame.to_numpy(), np.array(values, float))
    assert frame.index.tolist() == (rows or list(range(len(frame))))
    assert frame.columns.tolist() == (columns or list(range(frame.shape[1])))


@settings(max_examples=300)
@given(st.data())
def test_a_matrix_in_a_random_dialect_reads_back(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    m, n, rng = pick(2, 3, 7), pick(2, 3, 6), np.random.default_rng(data.draw(st.integers(0, 1000)))
    values = (rng.normal(size=(m, n)) * pick(1, 1e5)).round(2) + 0.0001
    values[1:, 1:][rng.random((m - 1, n - 1)) < 0.2] = NAN
    rows = pick(None, True) and [f"{data.draw(WORDS)}_{i}" for i in range(m)]
    columns = pick(None, True) and [f"{data.draw(WORDS)}_{j}" for j in range(n)]
    delimiter, decimal, grouped, gap = (
        pick(*",;\t| "),
        pick(".", ","),
        pick(False, True),
        pick("NA", "N/A", "NaN", ".", ""),
    )

    def cell(x):
        text = f"{x:{',' * grouped}.4f}".translate(
            str.maketrans(",.", ".,") if decimal == "," else {}
        )
        return text if x == x else gap or "NA" * (delimiter == " ")

    table = [[*(rows or [])[i : i + 1], *map(cell, row)] for i, row in enumerate(values)]
    if columns:
        table.insert(0, (pick(["id"], [""], []) if rows else []) + columns)
    lines, trailing = [], pick("", delimiter)
    for row in table:
        text = io.StringIO()
        quoting = csv.QUOTE_ALL if delimiter == " " and not row[0] else csv.QUOTE_MINIMAL
        csv.writer(text, delimiter=delimiter, lineterminator="", quoting=quoting).writerow(row)
        lines += [text.getvalue() + trailing, *pick([], [], [""])]
    top = pick([], ["# exported; 3 of 4", "% by hand"], ["Yields", ""] if columns and n > 2 else [])
    content = (
        pick("\n", "\r\n", "\r")
        .join(top + lines)
        .encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"))
    )
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(pick(bytes, gzip.compress)(content))
    np.testing.assert_allclose((frame := torchbsvd.read(path)).to_numpy(), values, atol=1e-9)
    assert frame.index.tolist() == (rows or list(range(m)))
    assert frame.columns.tolist() == (columns or list(range(n)))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", FRAME.to_csv),
        ("a.tsv.gz", lambda path: FRAME.to_csv(path, sep="\t")),
        ("a.xlsx", lambda path: FRAME.to_excel(path, startrow=2, startcol=1)),
        ("a.parquet", FRAME.to_parquet),
        ("b.parquet", lambda path: FRAME.reset_index().to_parquet(path)),
    ],
)
def test_labelled_formats(tmp_path, name, write):
    write(tmp_path / name)
    assert_table(torchbsvd.read(tmp_path / name), FRAME, list(FRAME.index), list(FRAME.columns))


def test_array_formats(tmp_path):
    values = FRAME.fillna(0).to_numpy()
    np.save(tmp_path / "a.npy", values)
    np.savez_compressed(tmp_path / "a.npz", y=values)
    np.savetxt(tmp_path / "a.txt", values)
    scipy.sparse.save_npz(tmp_path / "b.npz", scipy.sparse.csr_array(values))
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(values))
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress((tmp_path / "a.mtx").read_bytes()))
    for path in tmp_path.iterdir():
        assert_table(torchbsvd.read(path), values)


@pytest.mark.parametrize(
    ("text", "values", "rows", "columns"),
    [
        (
            "country,2019,2020,2021\nA,1.5,2,1\nB,3,1,2",
            [[1.5, 2, 1], [3, 1, 2]],
            ["A", "B"],
            [2019, 2020, 2021],
        ),
        ("country,2019,2020\nA,1.5,2\nB,3,1", [[1.5, 2], [3, 1]], ["A", "B"], [2019, 2020]),
        ("year,a,b\n2001,1,2\n2003,3,4", [[1, 2], [3, 4]], [2001, 2003], ["a", "b"]),
        (
            "plot,a,b\n1,.5,2.5\n2,3.5,4.1\n3,1.2,.3",
            [[0.5, 2.5], [3.5, 4.1], [1.2, 0.3]],
            [1, 2, 3],
            ["a", "b"],
        ),
        (",0,1\n0,5,6\n1,7,8", [[5, 6], [7, 8]], [0, 1], [0, 1]),
        ("0,1,2\n.5,.2,.7\n.1,.9,.3", [[0.5, 0.2, 0.7], [0.1, 0.9, 0.3]], None, None),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]], None, None),
        (
            ",1,0,1\n0,,1,1\n1,1,,0\n0,0,1,",
            [[NAN, 1, 0, 1], [0, NAN, 1, 1], [1, 1, NAN, 0], [0, 0, 1, NAN]],
            None,
            None,
        ),
        ('"a" "b"\n"1" 5 6\n"2" 7 8', [[5, 6], [7, 8]], [1, 2], ["a", "b"]),
        ("   a    b\nx  1    2\ny  3   14", [[1, 2], [3, 14]], ["x", "y"], ["a", "b"]),
        (
            "id , a , b \n x , TRUE , no \n y , Yes , false ",
            [[1, 0], [1, 0]],
            ["x", "y"],
            ["a", "b"],
        ),
        ("sep=;\nid;a;b\nx;1 234,5;\u22122\ny;3;4", [[1234.5, -2], [3, 4]], ["x", "y"], ["a", "b"]),
        ('id,a,b\nx,"1,234",2\ny,3,4', [[1234, 2], [3, 4]], ["x", "y"], ["a", "b"]),
        (
            "Yield, in kg\nid,a,b,c,d\nx,1,2,3,4\n,,,,\ny,3,4,5,1",
            [[1, 2, 3, 4], [3, 4, 5, 1]],
            ["x", "y"],
            list("abcd"),
        ),
        ("My table,,\n,a,b\nx,1,2\ny,3,4", [[1, 2], [3, 4]], ["x", "y"], ["a", "b"]),
        (
            "id,a,b\n% fat,1,2\n# a remark\nsalt,3,4",
            [[1, 2], [3, 4]],
            ["% fat", "salt"],
            ["a", "b"],
        ),
        ("# a,b,c\n1.5,2,1\n3,1,4", [[1.5, 2, 1], [3, 1, 4]], None, ["a", "b", "c"]),
        (",b,a\na,1,\nb,,0", [[NAN, 1], [0, NAN]], ["a", "b"], ["a", "b"]),
        ("id,a,b,c\nx,1,2,\ny,3,4,", [[1, 2, NAN], [3, 4, NAN]], ["x", "y"], ["a", "b", "c"]),
    ],
)
def test_layouts(read, text, values, rows, columns):
    assert_table(read(text), values, rows, columns)


@pytest.mark.parametrize(
    ("content", "message", "options", "shape"),
    [
        ("id;a;b\nx;1,234;2\ny;3;4", "--decimal", {"decimal": ","}, (2, 2)),
        ("1,2,3\n2,1,5\n7,3,1", "--no-header", {"header": False}, (3, 3)),
        ("t,a,b\n1,5,2\n2,1,5\n3,3,1", "--row-names", {"row_names": True}, (3, 2)),
        (
            "id,a,b\nx,1,2\ny,3,-",
            "line 3: row 'y', column 'b' is '-'.*--missing",
            {"missing": ["-"]},
            (2, 2),
        ),
        (
            "id,a,b\n Жизнь,1,2\n Люди,3,4".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            (2, 2),
        ),
        (
            "x\ty\n" + "".join(f"{k // 3}\t{k + 1}\n" for k in range(12)),
            "--edges",
            {"layout": "edges"},
            (13, 13),
        ),
        (
            "row,column,value\na,x,1\na,x,2\nb,y,3",
            "line 3 .* second value.*--replicates",
            {"replicates": True},
            (2, 2, 2),
        ),
        (
            "source,target,w,load\n1,2,3,4\n2,1,3,4",
            "--columns",
            {"columns": ["source", "target"]},
            (2, 2),
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, message, options, shape):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert np.shape(read(content, **options)) == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,é\nx,1\n".encode() + b"\xffy,2", "not valid UTF-8, at .*y,2.*--encoding"),
        ("a,b,c\n", "no data"),
        ("id,a,b\nx,oops,2\ny,3,4\nz,1,1", "row 'x', column 'a' is 'oops'"),
        ("1,2.5,oops\n4,5,1\n3,1,2", "line 1: row 1, column 3 is 'oops'"),
        ("id,a,b\nx,1,2\ny,3\nz,1,1", "line 3 has 2 cells"),
        ("id,a,b\nx,1,2\ny,3,1,5\nz,1,1\nw,1,2", "line 3 has 4 cells"),
        ("id;a;b\nx;1,5;2,5\ny;3.5;4", "'3.5', which is not a number with the decimal mark ','"),
        ('id,a,b\n"x,1,2\ny,3,4', "line 2 has a quotation mark"),
        ("id,a,b\nx,1_000,2\ny,3,4", "'1_000'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(128)), "neither text"),
        # Bytes go into the test's id, which must be alike in every worker: no time in the header.
        (gzip.compress(b"1,2\n3,4\n" * 99, mtime=0)[:-12], "truncated"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_a_bad_file_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"data.txt: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "text",
    [
        "source,target\n10,2\n2,30\n10,2\n30,30",
        "# Directed graph: x.txt\n# Nodes: 3 Edges: 4\n# "
        "FromNodeId\tToNodeId\n10\t2\n2\t30\n10\t2\n30\t30",
        "% asym\n% 4 3\n10 2\n2  30\n10 2\n30 30\n",
        ",Target,Source\n0,2,10\n1,30,2\n2,2,10\n3,30,30",
        "caller;callee;calls\n10;2;1\n2;30;1\n10;2;1\n30;30;4",
    ],
)
@pytest.mark.filterwarnings("ignore:the edges have weights")
def test_edge_lists(read, text):
    assert_table(
        read(text, layout="edges"),
        [[NAN, 0, 1], [1, NAN, 0], [0, 0, NAN]],
        [2, 10, 30],
        [2, 10, 30],
    )
    assert read(text, layout="edges", family="poisson").loc[10, 2] == 2


def test_long_table(read):
    assert_table(
        read("gen,env,yield\nb,x,1.5\nNA,y,2\nb,y,3", layout="long"),
        [[NAN, 2], [1.5, 3]],
        ["NA", "b"],
        ["x", "y"],
    )


def test_long_table_with_decimal_commas_or_columns_in_another_order(read):
    for text in ("row;column;value\na;x;2,5\nb;x;1,25", "value,col,row\n2.5,x,a\n1.25,x,b"):
        assert_table(read(text), [[2.5], [1.25]], ["a", "b"], ["x"])


def test_ids_that_look_alike_are_pointed_out(read):
    assert "'bo' and 'BO'" in read("source,target\nbo,ann\nann,BO").attrs["notes"][0]


def test_several_sheets_or_arrays_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.to_excel(book, sheet_name="x")
        FRAME.iloc[:2].to_excel(book, sheet_name="y")
    np.savez(tmp_path / "a.npz", x=FRAME, y=FRAME.iloc[:2])
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="--sheet x"):
            torchbsvd.read(path)
        assert torchbsvd.read(path, sheet="y").shape == (2, 3)


def test_too_large_a_file_is_refused(read, monkeypatch):
    with pytest.raises(MemoryError, match="9,000,000 x 9,000,000"):
        read("%%MatrixMarket matrix coordinate real general\n9000000 9000000 1\n1 1 1\n")
    monkeypatch.setattr(table, "available_bytes", lambda _: 10**6)
    with pytest.raises(MemoryError, match="too large"):
        read(gzip.compress(b"0,1\n" * 10**6))


def test_real_matrices_read_as_pandas_reads_them(real_data):
    tables = (
        "edges",
        "nodes",
        "plots_long",
        "firms",
        "covariates",
        "legislators",
        "rollcalls",
        "traits",
        "cell_types",
        "slopes",
    )
    for path in real_data.glob("*/*.csv"):
        if not path.stem.endswith(tables) and path.parent.name != "tables":
            names = None if path.parent.name == "bfi" else 0  # its rows have none
            expected = pd.read_csv(path, index_col=names, float_precision="round_trip")
            assert_table(
                torchbsvd.read(path), expected, list(expected.index), list(expected.columns)
            )
    plots = torchbsvd.read(
        real_data / "gauch_soy" / "plots_long.csv", columns=["gen", "env", "yield"], replicates=True
    )
    assert np.shape(plots) == (4, 7, 55) and np.isfinite(plots).sum() == 1454


@pytest.mark.parametrize(
    "text",
    [
        "id,a,taxonomy,b,c\nx,1,k__A; p__B,2,3\ny,4,k__A; p__C,6,5",
        "#OTU ID\ta\tb\tc\tnote\nx\t1\t2\t3\tfine\ny\t4\t6\t5\t",
        "id,a,b,c,timestamp,plot_id\nx,1,2,3,900000000,7\ny,4,6,5,900000001,8",
        ",a,b,c,Grand Total\nx,1,2,3,6\ny,4,6,5,15\nGrand Total,5,8,8,21",
        ",a,b,c,All\nx,1,2,3,6\ny,4,6,5,15\nMean,2.5,4,4,10.5",
        "a\tb\tc\t\nx\t1\t2\t3\ny\t4\t6\t5",
        "Yields, 2020\nid,a,b,c\nx,1,2,3\ny,4,6,5",
        "Field trial of 2020\nid a b c\nx 1 2 3\ny 4 6 5",
        "2020,,,\nid,a,b,c\nx,1,2,3\ny,4,6,5",
        "#1.2\n2\t3\nName\tDescription\ta\tb\tc\nx\t7\t1\t2\t3\ny\tna\t4\t6\t5",
        "#1.3\n2\t3\t1\t1\nid\tz\ta\tb\tc\ndose\tna\t9\t9\t8\nx\t7\t1\t2\t3\ny\t8\t4\t6\t5",
    ],
)
def test_what_is_no_data_is_set_aside(read, text):
    assert_table(read(text), [[1, 2, 3], [4, 6, 5]], ["x", "y"], ["a", "b", "c"])


def test_flags_keep_and_drop_columns(read):
    text = "id,a,b,Total\n1,1,2,3\n1,4,6,10"
    assert_table(read(text), [[1, 2], [4, 6]], [1, 1], ["a", "b"])
    assert "'Total'" in str(read(text).attrs["notes"])
    assert_table(read(text, keep="Total", drop=["a"]), [[2, 3], [6, 10]], [1, 1], ["b", "Total"])
    assert read("id,a,b,total nitrogen\nx,1,2,7\ny,4,6,1").shape == (2, 3)


def test_wide_rows_and_rare_matrix_market(read):
    assert read(pd.DataFrame(np.full((3, 9000), 1 / 3)).add_prefix("g").to_csv()).shape == (3, 9000)
    skew = read("%%MatrixMarket matrix array real skew-symmetric\n3 3\n1.5D+01\n2\n3\n")
    assert_table(skew, [[0, -15, -2], [15, 0, -3], [2, 3, 0]])


def test_labels_need_not_come_first(read):
    assert_table(
        read("a,b,site\n1.5,2,x\n3,4,y\n6,5,z"), [[1.5, 2], [3, 4], [6, 5]], list("xyz"), ["a", "b"]
    )
    assert_table(
        read("yield,gen,env\n1.5,a,x\n3,a,y\n6,b,x"), [[1.5, 3], [6, NAN]], ["a", "b"], ["x", "y"]
    )
