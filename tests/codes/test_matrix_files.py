import pickle
import textwrap

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from ecc_jax import Code, InputError, codes
from tests.helpers import THOROUGH, read_tsv
from tests.writing import binary, grid, indexed, names

H, NEWLINE = codes.get("bch_15_7").parity_check, "\n"


def alist(matrix, degrees=True, padded=False, largest=True):
    sides = [[list(np.flatnonzero(row) + 1) for row in side] for side in (matrix.T, matrix)]
    sizes = [[len(row) for row in side] for side in sides]
    lines = [matrix.shape[::-1], *[map(max, sizes)] * largest, *(sizes if degrees else [])]
    for side, size in zip(sides, sizes, strict=True):
        lines += [row + [0] * (max(size) - len(row)) * padded for row in side]
    return grid(lines)


WRITERS = {
    "alist": alist,
    "padded": lambda h: alist(h, padded=True),
    "no degrees": lambda h: alist(h, degrees=False, padded=True),
    "only lists": lambda h: alist(h, degrees=False, padded=True, largest=False),
    "no largest": lambda h: alist(h, padded=True, largest=False),
    "rows first": lambda h: alist(h.T),
    "commented": lambda h: "# H\n" + alist(h).replace(" ", "\t").replace("\n", " # note\r\n\r\n"),
    "alist via a spreadsheet": lambda h: alist(h).replace(" ", ";").replace("\n", ";;;\n"),
    "spaces": grid,
    "csv": lambda h: grid(h, ",").replace("\n", "\r\n"),
    "old mac": lambda h: grid(h, ", ").replace("\n", "\r"),
    "semicolons": lambda h: "sep=;\n" + grid(h, ";", "{},0"),
    "quoted": lambda h: grid(h, ",", '"{}"'),
    "floats": lambda h: grid(h, " ", "{:.18e}"),
    "booleans": lambda h: grid(h.astype(bool), ",").upper(),
    "no separators": lambda h: grid(h, ""),
    "matlab in calls": lambda h: (
        f"H = sparse(logical([{grid(h).strip().replace(NEWLINE, ';' + NEWLINE)}]));"
    ),
    "magma": lambda h: textwrap.fill(
        f"H := Matrix(GF(2), {len(h)}, {h.shape[1]}, {h.ravel().tolist()});", 40
    ),
    "sage": lambda h: f"H = matrix(GF(2), {h.tolist()})",
    "galois": lambda h: f"GF({np.array2string(h, separator=', ')}, order=2)",
    "numpy, wrapped": lambda h: np.array_repr(h, max_line_width=30),
    "numpy, wrapped evenly": lambda h: np.array2string(h, max_line_width=13),
    "torch": lambda h: f"tensor({np.array2string(1.0 * h, separator=', ')}, device='cuda:0')",
    "mathematica": lambda h: str(h.tolist()).replace("[", "{").replace("]", "}"),
    "gap": lambda h: grid(h).replace("0", "."),
    "gap's field": lambda h: str(h.tolist()).replace("0", "0*Z(2)").replace("1", "Z(2)^0"),
    "sizes first": lambda h: grid([h.shape]) + grid(h),
    "title": lambda h: ("Prüfmatrix H (15, 7)\n\n" + grid(h)).encode("cp1252"),
    "header": lambda h: grid([names("bit ", h.shape[1]), *h], ","),
    "pandas": lambda h: "," + grid([range(h.shape[1]), *indexed(h)], ","),
    "pandas without index": lambda h: grid([range(h.shape[1]), *h], ","),
    "named index": lambda h: grid([["row", *range(h.shape[1])], *indexed(h, 1)], "\t"),
    "labels": lambda h: grid(np.column_stack([names("c", len(h)), h]), ","),
    "matlab": lambda h: "H = [" + grid(h).strip().replace("\n", "; ") + "];",
    "python": lambda h: str(h.tolist()),
    "numpy": lambda h: np.array2string(h, max_line_width=999, threshold=10**6),
    "bom": lambda h: grid(h, ",").encode("utf-8-sig"),
    "utf-16": lambda h: alist(h).encode("utf-16"),
    "utf-16 unmarked": lambda h: grid(h).encode("utf-16-be"),
    "utf-32": lambda h: grid(h).encode("utf-32"),
    "npy": binary(lambda stream, h: np.save(stream, np.asfortranarray(h, ">f8"))),
    "npy bool": binary(lambda stream, h: np.save(stream, h.astype(bool))),
    "npy complex": binary(lambda stream, h: np.save(stream, h.astype(complex))),
    "npy strings": binary(lambda stream, h: np.save(stream, h.astype(str))),
    "npz": binary(lambda stream, h: np.savez_compressed(stream, n=15, anything=h)),
    "matrix market": binary(lambda stream, h: scipy.io.mmwrite(stream, scipy.sparse.coo_array(h))),
    "matrix market array": binary(scipy.io.mmwrite),
    "sparse npz": binary(
        lambda stream, h: scipy.sparse.save_npz(stream, scipy.sparse.csr_array(h))
    ),
    "mat": binary(lambda stream, h: scipy.io.savemat(stream, {"name": "x", "other": h.T, "H": h})),
    "mat 4": binary(lambda stream, h: scipy.io.savemat(stream, {"H": h * 1.0}, format="4")),
    "sparse mat": binary(
        lambda stream, h: scipy.io.savemat(stream, {"A": scipy.sparse.csc_array(h * 1.0)})
    ),
}

IN_A_CHILD = "mat", "mat 4", "sparse mat"  # and so slower to read


@pytest.fixture
def load(tmp_path):
    def write_and_read(content, prefix=""):
        path = tmp_path / "matrix.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return codes.get(f"{prefix}{path}")

    return write_and_read


def test_users_files_have_their_stated_figures(reference):
    for row in read_tsv(reference / "user_files.tsv"):
        path = reference / "user_files" / row["file"]
        if row["k"] == "NA":
            with pytest.raises(InputError, match=r"line 1: .*non-binary"):
                codes.get(path)
            continue
        code = codes.get(path)
        expected = [int(row[name]) for name in ("n", "rows", "k", "ones")]
        assert [code.n, code.m, code.k, code.parity_check.sum()] == expected, row["file"]
        assert code.punctured.sum() == (2048 if "AR4JA" in row["file"] else 0)


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_round_trips(load, form):
    random = np.random.default_rng(0)
    for _ in range(2 if form in IN_A_CHILD else 12):
        rows = random.integers(3, 12)
        matrix = (random.random((rows, rows + random.integers(1, 12))) < 0.3).astype(np.uint8)
        matrix[0, 0] = 1
        assert np.array_equal(load(WRITERS[form](matrix)).parity_check, matrix)


@pytest.mark.filterwarnings("ignore:the matrix has an empty")
@pytest.mark.parametrize("form", WRITERS)
def test_mutated_files_raise_only_our_error(load, form):
    content = WRITERS[form](H)
    content = content.encode() if isinstance(content, str) else content
    random, refused = np.random.default_rng(1), 0
    for _ in range((3 if form in IN_A_CHILD else 25) * (4 if THOROUGH else 1)):
        mutant, place = bytearray(content), random.integers(len(content))
        splice = [b"", b"9", b"-", b"\n", b"99999999999", b"nan", b'"', random.bytes(1)][
            random.integers(8)
        ]
        mutant[place : place + [0, 1, 1, 7, len(content)][random.integers(5)]] = splice
        try:
            load(bytes(mutant))
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    "code",
    [
        "ldpc_49_24",
        codes.get("bch_15_7").sparse(20),
        Code([[1, 1, 0, 0], [0, 0, 0, 0], [0, 1, 1, 0]]),
    ],
)
def test_written_alists_read_back(tmp_path, code):
    codes.write_alist(codes.get(code), tmp_path / "out.alist")
    assert codes.get(tmp_path / "out.alist") == codes.get(code)


def test_a_mat_file_that_would_crash_scipy_is_refused(load):
    content = bytearray(binary(lambda stream, h: scipy.io.savemat(stream, {"H": h}))(H))
    content[176:178] = b"\xff\xff"  # the data's type code, which SciPy uses as an index
    with pytest.raises(InputError, match="damaged"):
        load(bytes(content))


def test_a_truncated_alist_never_loads(load):
    content = alist(H).rstrip()
    for length in range(len(content)):
        with pytest.raises(InputError):
            load(content[:length])


def test_quasi_cyclic_shifts_and_puncturing(load):
    code = load("3 1 3\n\n0 1 -1\n1 1 0\n")
    assert grid(code.parity_check, "") == "100010000\n010001000\n001100000\n"
    assert code.punctured.tolist() == [False] * 6 + [True] * 3
    assert code.rate == 1


def test_a_generator_in_place_of_h(load):
    generator = np.array([np.roll([1, 1, 0, 1, 0, 0, 0], shift) for shift in range(4)])
    named = binary(lambda stream, g: scipy.io.savemat(stream, {"G": g}))(generator)
    for code in (*(load(grid(g), "generator:") for g in (generator, generator.T)), load(named)):
        assert np.array_equal(code.generator, generator)
        assert code.m == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("1 0 1 1\n0 1 1\n", "line 2 has 3 values"),
        ("1 0 1 1\n0 2 1 0\n", "line 2: value 2 is 2, so the matrix is not binary"),
        ("1 0 x 1 1\n0 1 1 0 1\n1 1 0 0 1\n", "line 1: value 3 is 'x'"),
        ("1O11010\n0110101\n1100011\n", "line 1"),
        ("1,0,1,1\n0,,1,1\n", "line 2: value 2 is empty"),
        ("1,0,1,1\n0,1,1,#N/A\n", "line 2: value 4"),
        ("1000000000 500000000\n3 6\n", "line 1: .*past the limit"),
        ("24 12 100000\n", "line 1: .*past the limit"),
        ("3 1 -1 0\n2 -1 4 1\n", "table of shifts.*'4 2 Z'"),
        ("0 2 -1\n5 -1 3\n", "table of shifts"),
        ("c3,c1,c2,c4\n1,0,1,1\n0,1,1,0\n", "line 1 numbers the columns out of order"),
        ("c1,c2,c3,c4\n1,0,1,\n0,1,1,\n", "line 1 names 4 columns.*empty column"),
        ("c1,c2,c3,c4\n,1,0,1\n,0,1,1\n", "empty column"),
        ("3 2 5\n0 1 2\n", "line 2: the table ends"),
        ("3 1 5\n0 1 -2\n", "line 2: a shift"),
        ("3 2\n2 2\n1 2 1\n2 2\n1\n1 2\n2\n1 3\n2 3\n", "line 8: .*disagree"),
        ("3 2\n2 2\n1 2 1\n2 2\n1\n1 3\n2\n1 2\n2 3\n", "line 6: the index 3 is outside"),
        (pickle.dumps(H), "pickle"),
        (binary(lambda stream, h: np.save(stream, h.astype(object)))(H), "pickled"),
        (binary(lambda stream, h: np.savez(stream, a=h, b=h))(H), "holds a, b"),
        (
            binary(lambda stream, h: np.save(stream, h))(H).replace(
                b"(8, 15), }     ", b"(80000, 15), } "
            ),
            "past the limit",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_refusals_name_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("first", [0, 1])
def test_index_pairs_as_matlab_lists_them(load, first):
    pairs = np.argwhere(H.T)[:, ::-1] + first
    triples = np.column_stack([pairs, np.ones(len(pairs), int)])
    for content in (grid(pairs), grid(triples, ","), binary(np.save)(pairs.T * 1.0)):
        assert np.array_equal(load(content).parity_check, H)


def test_a_separator_at_the_end_of_each_line_is_no_column(load):
    assert np.array_equal(load(grid(H, ",").replace("\n", ",\n")).parity_check, H)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"The parity-check matrix of our code is {grid(H)}", "line 1: value 1 is 'The'"),
        (f"np.array({H.tolist()}).T", "'.T' follows the matrix"),
        (f"H = reshape([{grid(H)}], 15, 8)", "follows the matrix"),
        (f"G = {H.tolist()}\nH = {H.tolist()}", "line 2: 'H = .* follows the matrix"),
        (f"Matrix(GF(2), 7, 15, {H.ravel().tolist()})", "needs 105 values, not 120"),
        (f"Matrix(GF(4), 8, 15, {H.ravel().tolist()})", "over GF.4."),
        (np.array2string(H, threshold=10), "missing|not a number"),
    ],
    ids=lambda text: text[:20],
)
def test_no_number_is_dropped_or_moved_silently(tmp_path, content, message):
    (tmp_path / "h.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        codes.get(tmp_path / "h.txt")


@pytest.mark.parametrize(
    "title", ["[15, 7] Linear Code over GF(2)\nGenerator matrix:", "G =", "# generating matrix"]
)
def test_a_matrix_that_is_titled_as_a_generator_is_one(tmp_path, title):
    code, path = codes.get("bch_15_7"), tmp_path / "g.txt"
    path.write_text(f"{title}\n{grid(code.generator)}")
    assert all(codes.get(it).has_same_codewords(code) for it in (path, f"generator:{path}"))


@pytest.mark.parametrize(
    ("title", "prefix", "message"),
    [
        ("Parity-check matrix, from the generator matrix", "", "speaks of both"),
        ("Parity-check matrix", "generator:", "leave out generator:"),
    ],
)
def test_a_title_that_leaves_the_matrix_in_doubt_is_refused(tmp_path, title, prefix, message):
    (tmp_path / "h.txt").write_text(f"{title}\n{grid(H)}")
    with pytest.raises(InputError, match=message):
        codes.get(f"{prefix}{tmp_path}/h.txt")


def test_an_alist_of_the_columns_alone_is_read_unless_it_is_cut_off(load):
    lines = alist(H, degrees=False, padded=True).splitlines()
    assert np.array_equal(load("\n".join(lines[:17])).parity_check, H)
    with pytest.raises(InputError):
        load("\n".join(lines[:16]))
