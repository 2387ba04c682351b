import jax
import numpy as np
import pytest
import scipy.sparse

import ecc_jax
from ecc_jax import Code, InputError, classical, codes
from ecc_jax.codes import gf2, stored, substitution
from tests.helpers import thorough


def staircase(size, rows=6):
    random = np.random.default_rng(0)
    shifts = np.where(random.random((rows, 2 * rows)) < 0.6, random.integers(0, size, 2 * rows), -1)
    shifts[:, :rows] = np.where(shifts[:, :rows] < 0, -1, random.integers(0, size, (rows, rows)))
    shifts[:, rows:] = np.eye(rows, dtype=int) + np.eye(rows, k=-1, dtype=int) - 1
    return shifts


def test_substitution_agrees_with_elimination_on_random_matrices():
    random = np.random.default_rng(0)
    for _ in range(60):
        m, n = random.integers(3, 30), random.integers(31, 60)
        matrix = (random.random((m, n)) < random.uniform(0.03, 0.4)).astype(np.uint8)
        matrix[0, 0], matrix[-1] = 1, matrix[1] ^ matrix[2] if m > 3 else matrix[-1]
        encoder = substitution.of(scipy.sparse.csr_array(matrix))
        k = n - gf2.rank(matrix)
        words = encoder.encode(np.eye(k, dtype=np.uint8))
        assert not gf2.multiply(words, matrix.T).any()
        assert np.array_equal(words[:, encoder.positions], np.eye(k))


@pytest.mark.parametrize("name", ["nr_ldpc_6045_5478", "ldpc_4489_4158"])
def test_encoding_and_syndromes_trace(name):
    code = codes.get(name)
    messages = np.random.default_rng(0).integers(0, 2, (2, 3, code.k))
    words = code.encode(messages)
    assert code.is_long
    assert not (words.reshape(6, -1) @ code.checks.T % 2).any()
    assert np.array_equal(jax.jit(jax.vmap(code.encode))(messages), words)
    assert np.array_equal(code.message(words), messages)
    assert np.array_equal(jax.jit(code.syndrome)(words ^ 1), code.syndrome(words ^ 1))
    assert (
        stored.from_arrays(
            jax.tree.map(
                np.asarray, stored.to_arrays(code), is_leaf=lambda x: isinstance(x, tuple)
            ),
            name,
        )
        == code
    )


@thorough
def test_the_longest_codes_make_no_dense_matrix(run, tmp_path):
    size = 10_923
    table = "\n".join(" ".join(map(str, row)) for row in staircase(size))
    (tmp_path / "long.qc").write_text(f"12 6 {size}\n{table}\n")
    assert "n: 131076\nk: 65538" in run("codes", "long.qc")
    code = codes.get(tmp_path / "long.qc")
    [point] = ecc_jax.sweep(classical.bp(code, 3).replace(lanes=2), 14, max_frames=4).points
    assert (point.frames, point.frame_errors) == (4, 0)
    assert not {"parity_check", "generator"} & vars(code).keys()
    for flags in (
        ["--decoder=osd"],
        ["--decoder=bm"],
        ["--decoder=bp", "--parity_form=systematic"],
    ):
        assert "dense H" in run("evaluate", "--code=long.qc", *flags, status=2)
    assert "light checks" in run("train", "--code=long.qc", "--parity_form=sparse", status=2)
    assert "crossmpt backbone" in run("train", "--code=long.qc", "--dry_run", status=2)


@thorough
def test_a_long_code_survives_each_sparse_file(tmp_path):
    code = codes.quasi_cyclic(staircase(2800).tolist(), 2800)
    codes.write_alist(code, tmp_path / "long.alist")
    scipy.sparse.save_npz(tmp_path / "long.npz", code.checks)
    scipy.io.mmwrite(tmp_path / "long.mtx", code.checks.astype(int))
    assert all(codes.get(path) == code for path in tmp_path.iterdir())


def test_the_dense_reading_remains():
    long = codes.quasi_cyclic(staircase(350).tolist(), 350)
    dense = Code(long.checks, dense=True)
    assert np.array_equal(long.information_set, np.arange(long.k))
    assert dense.has_same_codewords(long)
    moved = long.with_message_positions(dense.information_set)
    assert np.array_equal(moved.generator, dense.generator)
    with pytest.raises(InputError, match="cannot carry"):
        long.with_message_positions(
            np.union1d(long.checks[[0]].indices, np.arange(1000, 4200))[: long.k]
        )
