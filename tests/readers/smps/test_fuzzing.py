from tests.readers.smps.fuzzing import run


def test_any_bytes_give_a_problem_or_our_error():
    tally = run(1000, seed=0)
    assert tally["read"] > 100 and tally["refused"] > 100
