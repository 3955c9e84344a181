"""What a user would write with River: one regression for each store, JSON Lines in and out."""

import json
import sys
from collections import defaultdict
from pathlib import Path

from river import linear_model, preprocessing


def main(path: str, scaled: bool) -> None:
    def regression():
        model = linear_model.LinearRegression()
        return preprocessing.StandardScaler() | model if scaled else model

    models = defaultdict(regression)
    with Path(path).open("rb") as lines:
        for line in lines:
            event = json.loads(line)
            store, time, units = event.pop("store"), event.pop("sold_at"), event.pop("units")
            model = models[store]
            reply = {"task_id": store, "time": time, "prediction": model.predict_one(event), "actual": units}
            sys.stdout.write(json.dumps(reply) + "\n")
            model.learn_one(event, units)


if __name__ == "__main__":
    main(sys.argv[1], "--unscaled" not in sys.argv)
