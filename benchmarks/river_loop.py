"""What a user would write with River: one regression for each store, JSON Lines in and out."""

import json
import sys
from collections import defaultdict

from river import linear_model, preprocessing

models = defaultdict(lambda: preprocessing.StandardScaler() | linear_model.LinearRegression())
if "--bare" in sys.argv:
    models = defaultdict(linear_model.LinearRegression)
with open(sys.argv[1], "rb") as lines:  # noqa: PTH123
    for line in lines:
        event = json.loads(line)
        store, time, units = event.pop("store"), event.pop("sold_at"), event.pop("units")
        model = models[store]
        reply = {"task_id": store, "time": time, "prediction": model.predict_one(event), "actual": units}
        sys.stdout.write(json.dumps(reply) + "\n")
        model.learn_one(event, units)
