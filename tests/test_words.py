from hypothesis import given
from hypothesis import strategies as st

from jaxsmc.data import words


def pack(codes):
    return sum(words.placed(code, place) for place, code in enumerate(codes))


@given(st.lists(st.integers(0, words.UNKNOWN_BASE), min_size=1, max_size=9), st.integers(0, 3))
def test_a_word_behaves_as_the_list_of_its_codes(codes, base):
    word = pack(codes)
    assert words.unknown_word(len(codes)) == pack([words.UNKNOWN_BASE] * len(codes))
    for place, code in enumerate(codes):
        known = code != words.UNKNOWN_BASE
        assert words.code_at(word, place) == code
        assert words.is_known_at(word, place) == known
        assert words.base_at(word, place) == (code if known else 0)
        assert words.from_place(word, place) == pack(codes[place:])
        assert words.first_places(word, place) == pack(codes[:place])
        changed = [*codes[:place], base, *codes[place + 1 :]]
        assert words.with_base(word, place, base) == pack(changed)
