"""The ACIC 2016 data challenge's sets, as the causallib package ships them."""

from importlib.metadata import distribution

from bench.baselines.answering import answer_for

_FOLDER = "causallib/datasets/data/acic_challenge_2016"


class Files:
    def text(self, name: str) -> str:
        return distribution("causallib").locate_file(f"{_FOLDER}/{name}").read_text()


if __name__ == "__main__":
    answer_for(Files())
