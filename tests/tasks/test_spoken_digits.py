import shutil

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from recordings import real_root, write_corpus
from scipy.integrate import trapezoid
from scipy.spatial.distance import cdist

from dynlearn import InputError, Linear, Run, Solver, simulate
from dynlearn.datasets import fold_speakers
from dynlearn.errors import MissingDataError
from dynlearn.tasks import AudioMNISTDataModule, Bands, Jitter, LogMel
from dynlearn.tasks.baselines import linear_classifier, nearest_centroid


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("corpus"), [2, 36], [0, 1, 7], 6)


def digits(root, **arguments):
    return AudioMNISTDataModule(str(root), **{"speaker": 36, "seed": 0, **arguments})


def utterances(task, split):
    return {row.numpy().tobytes() for row in task.splits[split][0]}


def spoken_by(root, speakers):
    paths = (path for s in speakers for path in root.glob(f"data/{s:02d}/[01]_*.wav"))
    return {Bands().of_file(path).numpy().tobytes() for path in paths}


def test_two_utterances_of_each_digit_train_and_the_rest_test(root):
    task = digits(root)
    assert task.splits["train"][1].tolist() == [0, 0, 1, 1]
    assert task.splits["test"][1].tolist() == 4 * [0] + 4 * [1]
    assert utterances(task, "test") == spoken_by(root, [36]) - utterances(task, "train")
    assert utterances(task, "val") == utterances(task, "train")


def test_the_seed_draws_the_training_utterances(root):
    first, again, other = (utterances(digits(root, seed=seed), "train") for seed in (0, 0, 1))
    assert first == again != other


def test_twin_recordings_stay_on_one_side(tmp_path):
    folder = write_corpus(tmp_path, [36], [0, 1], 4) / "data/36"
    shutil.copy(folder / "0_36_1.wav", folder / "0_36_2.wav")
    sides = set()
    for seed in range(12):
        task = digits(tmp_path, seed=seed)
        assert not utterances(task, "train") & utterances(task, "test")
        assert task.splits["train"][1].tolist() == [0, 0, 1, 1]
        sides.add(len(utterances(task, "train")))
    assert sides == {3, 4}


def test_training_and_validation_know_nothing_of_the_test_recordings(tmp_path):
    write_corpus(tmp_path, [36], [0, 1], 4)
    jitter = Jitter(0.02, 0.1, blend=True)
    before = digits(tmp_path, jitter=jitter)
    other = write_corpus(tmp_path / ".other", [5], [9], 8) / "data/05"
    for k, path in enumerate(tmp_path.glob("data/36/*")):
        if Bands().of_file(path).numpy().tobytes() in utterances(before, "test"):
            shutil.copy(other / f"9_05_{k}.wav", path)
    after = digits(tmp_path, jitter=jitter)
    assert not utterances(after, "test") & utterances(before, "test")
    assert after.trial(3).features.equal(before.trial(3).features)
    assert after.trials("val")["val 0"].features.equal(before.trials("val")["val 0"].features)


def test_the_standardised_features_push_the_first_nodes_and_the_last_are_read(root):
    task, system = digits(root, digits=[7, 0], gain=5.0), Linear(8, weight=0.0, leak=0.0)
    task.trials("test")  # A look at the data does not fix where the outputs are.
    task.bind(system, None)
    train, test = (task.splits[split][0].double().numpy() for split in ("train", "test"))
    wanted = (test - train.mean(0)) / (train - train.mean(0)).std((0, 1))
    (trial,) = task.trials("test").values()
    run = simulate(system, trial, Solver("heun", 0.02))
    pushed = 5 * trapezoid(wanted[:, :36], dx=0.02, axis=1)
    assert np.allclose(run.at(0.7), np.pad(pushed, ((0, 0), (0, 5))), atol=1e-4)
    assert task.outputs() == {"digit7": 6, "digit0": 7}
    assert trial.target.nodes.tolist() == [[6, 7]]
    assert trial.target.signal.tolist() == 4 * [[-1, 1]] + 4 * [[1, -1]]  # The zeros come first.


def test_accuracy_counts_the_higher_output_at_the_reading_over_every_chunk(root, monkeypatch):
    monkeypatch.setattr("dynlearn.tasks.spoken_digits._CHUNK", 5)
    task = digits(root, digits=[0, 1, 7], train_repetitions=2)
    task.bind(Linear(6), None)

    def run(trial):
        """Right but for the sevens, which it takes for ones; a moment later, always wrong."""
        states = torch.zeros(2, trial.batch, 6)
        states[0, range(trial.batch), 3 + trial.labels.clamp(max=1)] = 1
        states[1] = -states[0]
        return Run(torch.tensor([0.7, 0.74]), states, trial.labels.double().mean())

    scores = task.score(None, run, "test")
    assert (scores["accuracy"], scores["cost"]) == pytest.approx((2 / 3, 1))
    assert scores["utterances"] == 12
    assert task.decisions(run(task.trials("test")["test 0"])) == {"digit": [0, 0, 0, 0, 1]}


@pytest.mark.parametrize("speaker", [None, [2, 36], 2])
def test_a_speaker_who_is_held_out_is_the_whole_test_set(root, speaker):
    task = digits(root, speaker=speaker, held_out=36)
    assert utterances(task, "test") == spoken_by(root, [36])
    assert utterances(task, "train") == utterances(task, "val") == spoken_by(root, [2])


def test_a_fold_gives_each_split_its_own_speakers(tmp_path):
    write_corpus(tmp_path, range(1, 61), [0, 1], 1, rate=2000)
    task = AudioMNISTDataModule(str(tmp_path), fold=1, seed=0)
    for split, subset in {"train": "train", "val": "validation", "test": "test"}.items():
        assert utterances(task, split) == spoken_by(tmp_path, fold_speakers(1, subset))
    shutil.rmtree(tmp_path / "data/19")
    with pytest.raises(MissingDataError, match="lacks AudioMNIST speaker 19"):
        AudioMNISTDataModule(str(tmp_path), fold=1).trial(0)


def test_a_download_for_a_fold_asks_for_every_subset(tmp_path, monkeypatch):
    def download(urls, root, check):
        for name in urls:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch()

    monkeypatch.setattr("dynlearn.datasets.audiomnist.download_files", download)
    digits(tmp_path, speaker=[1, 4, 5], fold=0, download=True).prepare_data()
    assert sorted(path.name for path in tmp_path.glob("data/*")) == ["01", "04", "05"]


def test_minibatches_pass_over_the_training_set_in_a_new_order_each_time(root):
    task = digits(root, speaker=None, train_repetitions=3, batch_size=4)
    whole = digits(root, speaker=None, train_repetitions=3).trial(0).features
    rows = [cdist(task.trial(k).features.flatten(1), whole.flatten(1)).argmin(1) for k in range(6)]
    first, second = np.reshape(rows, (2, 12)).tolist()
    assert sorted(first) == sorted(second) == list(range(12))
    assert first != second


def test_the_default_speaker_is_never_replaced(root):
    with pytest.raises(MissingDataError, match=r"speaker 12\. Speakers present: 2, 36.*download"):
        AudioMNISTDataModule(str(root)).trial(0)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"digits": [1]}, "two or more"),
        ({"digits": [1, 1, 0]}, "each once"),
        ({"digits": [0, 10]}, "no digit 10"),
        ({"train_repetitions": 6}, "lower train_repetitions"),
        ({"batch_size": 0}, "batch_size"),
        ({"read_at": 0.9}, "read_at"),
        ({"held_out": 36}, "two or more speakers"),
        ({"held_out": 5, "speaker": None}, r"found \[2, 36\]"),
        ({"held_out": 2, "fold": 0}, "one of them"),
        ({"fold": 5}, "no fold 5"),
        ({"features": Bands([200, 400, 600, 800])}, "6 nodes or more"),
    ],
)
def test_a_bad_argument_is_named(root, arguments, said):
    with pytest.raises(InputError, match=said):
        task = digits(root, **arguments)
        task.bind(Linear(5), None)
        task.trial(0)


def test_another_speaker_is_heard_through_the_saved_standardisation(root):
    trained, other = digits(root), digits(root, speaker=2)
    path = root / "data/02/0_02_0.wav"
    assert not other.read(path).features.allclose(trained.read(path).features)
    other.load_state_dict(trained.state_dict())
    assert other.read(path).features.equal(trained.read(path).features)
    other = digits(root, features=LogMel())
    other.load_state_dict(trained.state_dict())
    with pytest.raises(InputError, match="trained on 3 bands"):
        other.read(path)


def test_saved_test_features_stand_in_only_for_the_same_split(root, tmp_path):
    trained = digits(root)
    same, other = digits(tmp_path), digits(tmp_path, seed=1)
    for task in (same, other):
        task.load_state_dict(trained.state_dict())
    assert same.trials("test")["test 0"].features.equal(trained.trials("test")["test 0"].features)
    with pytest.raises(MissingDataError):
        other.trials("test")


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(51 * 16, 3))

    def training_step(self, batch):
        features, labels = batch
        return torch.nn.functional.cross_entropy(self.net(features), labels)

    def validation_step(self, batch):
        features, labels = batch
        self.log("accuracy", (self.net(features).argmax(1) == labels).float().mean())

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


@pytest.mark.filterwarnings("ignore")
def test_an_ordinary_classifier_trains_on_it_in_plain_lightning(root, tmp_path, monkeypatch):
    monkeypatch.setattr("dynlearn.tasks.spoken_digits._CHUNK", 7)
    torch.manual_seed(0)
    data = digits(root, speaker=None, digits=[0, 1, 7], features=LogMel(), batch_size=4)
    model = Classifier()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    trainer.fit(model, datamodule=data)
    assert trainer.global_step == 3 * 12 // 4
    (scores,) = trainer.test(ckpt_path="best", datamodule=data, verbose=False)
    assert scores["accuracy"] > 0.9


def bumps(times, widths=(0.05, 0.05)):
    """One utterance for each time, with a bump there in each of two bands."""
    t = torch.arange(51)[:, None] * 0.02 - torch.tensor(times)[:, None, None]
    return torch.exp(-0.5 * (t / torch.tensor(widths)) ** 2)


def test_jitter_shifts_and_scales_by_the_amounts_asked_for_and_keeps_the_rms():
    clean = bumps(2000 * [0.5])
    heard = Jitter(0.04, 0.2)(clean, torch.zeros(2000), np.random.default_rng(0))
    times = (heard * torch.arange(51)[:, None] * 0.02).sum(1) / heard.sum(1)
    balance = heard.sum(1).log().diff()
    assert times[:, 0].allclose(times[:, 1], atol=1e-4)
    assert float(times.mean()) == pytest.approx(0.5, abs=0.005)
    assert float(times.std()) == pytest.approx(0.04, rel=0.05)
    assert float(balance.std()) == pytest.approx(0.2 * 2**0.5, rel=0.05)
    assert heard.norm(dim=(1, 2)).allclose(clean.norm(dim=(1, 2)))


def test_a_blend_mixes_utterances_of_one_digit_only():
    clean, labels = bumps([0.1, 0.3, 0.5, 0.7, 0.9], (0.005, 0.005)), torch.tensor([0, 1, 0, 1, 2])
    heard = Jitter(blend=True)(clean, labels, np.random.default_rng(0))
    assert (heard[:, 5::10, 0] > 1e-3).equal(labels[:, None] == labels)


def test_jitter_changes_training_from_step_to_step_and_leaves_scoring_alone(root):
    plain, first, again = (digits(root, jitter=j) for j in (None, Jitter(0.02), Jitter(0.02)))
    assert not first.trial(0).features.allclose(first.trial(1).features)
    assert first.trial(1).features.equal(again.trial(1).features)
    for split in ("val", "test"):
        (ours,), (theirs,) = (task.trials(split).values() for task in (first, plain))
        assert ours.features.equal(theirs.features)


def test_the_baselines_are_nearest_centroid_and_cross_validated_ridge():
    random = np.random.default_rng(0)
    labels, test = np.arange(20) % 3, random.normal(size=(200, 6))
    train = random.normal(size=(20, 6)) + 1.5 * np.eye(6)[labels]
    arguments = [torch.from_numpy(each) for each in (train, labels, test)]
    centroids = [train[labels == k].mean(0) for k in range(3)]
    assert np.array_equal(nearest_centroid(*arguments), cdist(test, centroids).argmin(1))

    def ridge(rows, penalty, at):
        x, y = np.c_[train[rows], np.ones(len(rows))], np.eye(3)[labels[rows]]
        weights = np.linalg.solve(x.T @ x + penalty * np.diag([1] * 6 + [0]), x.T @ y)
        return at @ weights[:-1] + weights[-1]

    def left_out(penalty):
        guesses = [ridge(np.delete(np.arange(20), k), penalty, train[k]) for k in range(20)]
        return np.square(guesses - np.eye(3)[labels]).sum()

    penalty = min(10.0 ** np.arange(-1, 6), key=left_out)
    wanted = ridge(np.arange(20), penalty, test).argmax(1)
    assert np.array_equal(linear_classifier(*arguments), wanted)


def test_a_real_speaker_gives_4_to_train_and_96_to_test_and_the_features_tell_them_apart():
    accuracies = []
    for seed in range(5):
        task = digits(real_root(), seed=seed)
        assert [len(utterances(task, split)) for split in ("train", "test")] == [4, 96]
        accuracies.append(task.state_dict()["baselines"]["baseline_accuracy"])
    assert np.median(accuracies) > 0.85


def test_the_real_twins_stay_on_one_side():
    for seed in range(8):
        task = digits(real_root(), digits=[3, 0], train_repetitions=25, seed=seed)
        train, test = utterances(task, "train"), utterances(task, "test")
        assert not train & test
        assert len(train | test) == 98


def test_jitter_stretches_about_the_centre_by_the_amount_asked_for():
    time = torch.arange(51)[:, None] * 0.02
    clean = torch.exp(-0.5 * ((time - 0.45) / 0.08) ** 2).expand(2000, -1, 3)
    heard = Jitter(stretch=0.2)(clean, torch.zeros(2000), np.random.default_rng(0))
    share = heard / heard.sum(1, keepdim=True)
    widths = (share * (time - 0.45) ** 2).sum(1).sqrt()
    assert (share * time).sum(1).median() == pytest.approx(0.45, abs=1e-3)
    assert widths.log().std() == pytest.approx(0.2, rel=0.1)
