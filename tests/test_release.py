"""Programs written against a release keep working, and what they stored keeps opening."""

import pickle

import jax
import pytest
from helpers import QUICKLY, REFERENCE, run_python

import jflex

RELEASES = sorted(path.parent.name for path in REFERENCE.glob("*/program.py"))


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_its_program_gives_the_stored_results(release):
    assert "largest difference" in run_python(REFERENCE / release / "program.py", **QUICKLY)


NAMES = [line.split() for line in (REFERENCE / "pickled_names.txt").read_text().splitlines()]


def test_every_name_in_an_old_pickle_is_found():
    for module, *names in NAMES:
        for name in names:
            found = pickle.loads(f"c{module}\n{name}\n.".encode())
            assert found.__name__ == name and found is getattr(jflex, name, found), (module, name)


@pytest.mark.slow
def test_an_old_pickle_may_be_the_first_to_import_jflex():
    stored = b"cjflex.rules.held_out.rule\nHeldOut\n."
    assert "HeldOut" in run_python("-c", f"import pickle; print(pickle.loads({stored}))")


def test_an_old_pickle_has_the_structure_of_a_new_object():
    choices, solutions = pickle.loads((REFERENCE / "6e7dc97" / "kept.pkl").read_bytes())
    fresh = {
        "blur": jflex.Blur(choices["blur"].psf, (16, 16)),
        "scan": jflex.ParallelBeam((16, 16), choices["scan"].angles),
        "tv": jflex.TV(),
        "mmgks": jflex.MMGKS(memory=3),
        "stop": jflex.SmallChange(1e-3),
    }
    for name, new in fresh.items():
        assert jax.tree.structure(choices[name]) == jax.tree.structure(new), name
    new = jax.eval_shape(lambda b: jflex.solve(fresh["blur"], b, lam=1), solutions[0].x)
    assert jax.tree.structure(solutions[0]) == jax.tree.structure(new)
