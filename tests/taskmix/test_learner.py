from datetime import date

import pytest

import taskmix
from tests.stream.sales import BRANDS, NOISE, assert_alike, error, sales, stormy, unlabelled


def test_it_predicts_and_learns_one_event_at_a_time():
    learner, events = taskmix.Learner("store", "units", features=["price", "brand", "promo"]), sales(200)
    assert (learner.predict_one(events[0]), learner.model) == (None, None)
    replies = []
    for event in events:
        guess = learner.predict_one(unlabelled(event))
        replies.append(learner.learn_one(unlabelled(event), event["units"]))
        assert replies[-1]["prediction"] == pytest.approx(guess)
    assert error(replies[-60:]) < 1.3 * NOISE
    assert learner.model.feature_names[-1] == "promo"


def test_a_saved_learner_goes_on_where_it_was(tmp_path):
    learner, events = taskmix.Learner("store", "units", event_id="id", interval=0.5), sales(150)
    for event in events[:80]:
        learner.learn_one(event)
    learner.learn_one(unlabelled(events[80]) | {"id": "late"})
    learner.save(tmp_path / "learner.bin")
    loaded = taskmix.Learner.load(tmp_path / "learner.bin")
    label = {"store": 0, "id": "late", "units": events[80]["units"]}
    assert loaded.learn_one(label) == learner.answer_one(events[80] | {"id": "late"})
    versions = [loaded.learn_one(event)["model_version"] for event in events[81:]]
    assert versions[-1] > versions[0] > 0
    assert loaded.answer_one(events[0])["rows"] == 8


@pytest.mark.parametrize(("time", "cut"), [(None, 20), ("at", 333)])
def test_a_loaded_learner_gives_the_replies_that_the_saved_one_goes_on_to_give(tmp_path, time, cut):
    events = [event if at % 7 else unlabelled(event) for at, event in enumerate(stormy(sales(600)))]
    learner = taskmix.Learner("store", "units", time=time)
    for event in events[:cut]:
        learner.learn_one(event)
    learner.save(tmp_path / "learner.bin")
    loaded = taskmix.Learner.load(tmp_path / "learner.bin")
    assert_alike(*(list(map(each.learn_one, events[cut:])) for each in (loaded, learner)))


@pytest.mark.parametrize("time", [None, "at"])
def test_holidays_without_dates_get_one_warning_however_often_it_refits(time, caplog):
    learner = taskmix.Learner("store", "units", time=time, holidays="US")
    for event in stormy(sales(800)):
        learner.learn_one(event)
    assert caplog.messages.count("`holidays` can't be used unless `time` names a column of dates") == 1


def test_the_log_names_the_features_only_when_they_change(caplog):
    caplog.set_level("INFO")
    learner = taskmix.Learner("store", "units")
    for event in sales(300) + sales(900, brands=BRANDS | {"dune": 5.0}):
        learner.learn_one(event)
    told = [message for message in caplog.messages if message.startswith("The features are")]
    assert "brand = dune" in learner.model.feature_names
    assert len(told) == len(set(told)) > 0


@pytest.mark.parametrize(("option", "value"), [("holidays", "XX"), ("timezone", "Europe/Berln")])
def test_an_unknown_country_or_zone_is_refused_before_any_event(option, value):
    with pytest.raises(taskmix.InputError, match=value):
        taskmix.Learner("store", "units", time="day", **{option: value})


def test_mistakes_name_the_field_or_the_keyword(tmp_path):
    learner = taskmix.Learner("shop", "units", time="day")
    for call in (learner.learn_one, learner.predict_one):
        with pytest.raises(taskmix.InputError, match=r"'shop' is missing.*`task`"):
            call(sales(1)[0])
    assert learner.learn_one({"shop": 1, "day": date(2026, 3, 2), "units": 1})["time"] == "2026-03-02"
    with pytest.raises(TypeError, match="intervall"):
        taskmix.Learner("store", "units", intervall=0.5)
    (tmp_path / "model.json").write_text("{}")
    with pytest.raises(taskmix.InputError, match="is no saved learner"):
        taskmix.Learner.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    "event", [{"store": "caf\udce9", "units": 1}, {"store": 1, "caf\udce9": 2, "units": 1}]
)
def test_text_that_could_not_be_stored_is_refused_and_spoils_no_later_event(event, tmp_path):
    learner = taskmix.Learner("store", "units")
    with pytest.raises(taskmix.InputError, match="not valid Unicode"):
        learner.learn_one(event)
    learner.learn_one({"store": 1, "units": 1})
    learner.save(tmp_path / "learner.bin")
