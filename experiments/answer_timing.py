"""Times `cdjax.questions` on a large scene in CPU seconds, without a browser. It prints a record of JSON.

    python -m experiments.answer_timing SITE [--answers=12]

SITE holds before.tif and after.tif, and gets answers that are arbitrary, so give a copy.
Each answer is followed by the map around it and the next question.
"""

import argparse
import json
import resource
import statistics
import time

import cdjax
from cdjax.imagery.pairs import Window


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site")
    parser.add_argument("--answers", type=int, default=12)
    flags = parser.parse_args()
    session, delays = cdjax.questions(flags.site), []
    question, first = session.next(), time.process_time()
    for count in range(flags.answers):
        around = Window(question.row, question.column, 1, 1).grown(128)
        # The page describes these while the user thinks.
        for tile in (*session.map.in_play(count + 1), *session.map.tiles_in(question.pair, around)[:2]):
            session.map.cells(tile)
        started = time.process_time()
        session.answer(question, count % 3 == 0)
        session.map.label(question.pair, around.grown(384), wait=False)
        question = session.next()
        delays.append(time.process_time() - started)
    record = {"first_question": first, "answer_median": statistics.median(delays), "answer_most": max(delays)}
    print(json.dumps(record | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}))


if __name__ == "__main__":
    main()
