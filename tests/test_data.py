from collections import deque
from functools import cache

import dask.array
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch
from PIL import Image
from scipy import sparse
from scipy.sparse import csr_array
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

import pl_mpsprep as mp
from pl_mpsprep.data import _circuits, _images
from tests import oracle


def checked_rows(batch, width=None):
    return (_circuits._row(sample, width) for sample in _circuits.checked_samples(batch, width))


def test_interleaved_order_alternates_row_and_column_bits():
    image = np.arange(16).reshape(4, 4)
    assert mp.data.flatten_image(image)[:8].tolist() == [0, 1, 4, 5, 2, 3, 6, 7]
    assert mp.data.flatten_image(image, order="row_major").tolist() == list(range(16))


@pytest.mark.parametrize("order", ["interleaved", "row_major"])
@pytest.mark.parametrize("shape", [(4, 4), (3, 13), (28, 5), (1, 2)])
def test_images_come_back(shape, order):
    images = np.random.default_rng(0).normal(size=(2, *shape))
    for image, state in zip(images, mp.data.from_images(images, order=order), strict=True):
        restored = mp.data.unflatten_image(state.to_vector(), shape, order=order)
        assert np.allclose(restored, image / np.linalg.norm(image))


def test_interleaving_compresses_a_slanted_edge():
    image = np.tri(64)
    assert mp.data.from_image(image).max_bond <= 3
    assert mp.data.from_image(image, order="row_major").max_bond == 64


def test_gradient_reaches_the_pixels():
    image = torch.tensor(np.random.default_rng(1).normal(size=(3, 4)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: mp.data.from_image(x, 2).to_vector(), [image])


def test_errors_name_the_item():
    with pytest.raises(ValueError, match="Item 1 of the batch.*norm zero"):
        mp.data.from_vectors([[1, 2], [0, 0]])
    with pytest.raises(ValueError, match="Unknown order"):
        mp.data.flatten_image(np.ones((2, 2)), order="snake")


def test_frqi_puts_its_wire_first_then_channels_then_positions():
    image = np.random.default_rng(0).integers(256, size=(2, 3, 3), dtype=np.uint8)
    turns = np.zeros((4, 2, 4))  # channel, row, column; the padding is black
    turns[:3, :, :3] = np.moveaxis(image, -1, 0) / 255 * np.pi / 2
    expected = np.stack([np.cos(turns), np.sin(turns)]).ravel()
    options = {"encoding": "frqi", "channel_axis": -1, "order": "row_major"}
    for given in (image, torch.tensor(image), image / 255, image.astype(np.uint16) * 257):
        assert np.allclose(mp.data.flatten_image(given, **options), expected)
    state = oracle.state(mp.data.from_image(image, **options).tensors)
    assert np.allclose(state, expected / np.sqrt(32))
    assert np.allclose(mp.data.flatten_image([[True]], encoding="frqi"), [0, 1])


@pytest.mark.parametrize("encoding", ["amplitude", "frqi"])
@pytest.mark.parametrize(
    ("shape", "axis"),
    [((5, 3), None), *(((3, 4, 5), axis) for axis in (0, 1, 2, 3, -3, -2, -1)), ((4, 4, 1), -1)],
)
def test_every_encoding_comes_back(encoding, shape, axis):
    images = np.random.default_rng(0).uniform(size=(2, *shape))
    options = {"encoding": encoding, "channel_axis": axis}
    vectors = mp.data.flatten_image(images, **options)
    assert np.allclose(mp.data.unflatten_image(vectors, shape, **options), images)
    states = mp.data.from_images(images, **options)
    own = {"encoding": encoding, "channel_axis": {1: 0, 3: 2}.get(axis, axis)}
    for image, vector, state in zip(images, vectors, states, strict=True):
        assert np.array_equal(mp.data.flatten_image(image, **own), vector)
        assert np.allclose(state.to_vector(), vector / np.linalg.norm(vector))
        if encoding == "frqi":
            assert np.allclose(
                mp.data.unflatten_image(-1j * state.to_vector(), shape, **own), image
            )


def test_gradient_passes_through_frqi():
    image = torch.linspace(0.1, 0.9, 12, dtype=torch.float64).reshape(2, 3, 2).requires_grad_()
    options = {"encoding": "frqi", "channel_axis": 1}
    assert torch.autograd.gradcheck(lambda x: mp.data.from_image(x, **options).to_vector(), [image])


@pytest.mark.parametrize(
    ("function", "given", "options", "message"),
    [
        ("from_image", np.ones((8, 8, 3)), {}, "channel_axis"),
        ("from_images", np.ones((2, 3, 8, 8)), {}, "channel_axis"),
        ("from_images", np.ones((2, 28, 28, 1)), {}, "channel_axis"),
        ("from_image", np.ones((2, 3, 8, 8)), {"channel_axis": 1}, "from_images"),
        ("from_image", np.ones((8, 8)), {"channel_axis": -1}, "channel_axis"),
        ("from_image", np.ones((8, 8, 3)), {"channel_axis": 3}, "channel_axis"),
        ("from_image", np.ones((8, 8)), {"encoding": "FRQI"}, "Unknown encoding"),
        ("from_image", np.full((2, 2), 255.0), {"encoding": "frqi"}, "from 0 to 1"),
        ("from_image", -np.ones((2, 2), np.int8), {"encoding": "frqi"}, "from 0 to 127"),
        ("from_image", [[0, 255]], {"encoding": "frqi"}, "black.*uint8"),
        ("from_image", [[0, 1j]], {"encoding": "frqi"}, "real"),
        ("from_images", [np.eye(2), np.eye(2) * np.nan], {}, "Item 1.*NaN"),
        ("from_vectors", np.ones((2, 4, 4)), {}, "Item 0.*flatten_image"),
        ("from_vectors", 3.0, {}, "list of samples"),
        ("from_vectors", pd.DataFrame({"a": [1, 2], "b": [1, "x"]}), {}, "Item 1.*numbers"),
        ("unflatten_image", np.ones(8), {"shape": (2, 2)}, "4 amplitudes with encoding"),
        ("unflatten_image", np.ones(8), {"shape": (2, 2), "channel_axis": 0}, "its channels"),
        ("unflatten_image", np.ones((2, 3, 16)), {"shape": (3, 4, 4)}, "exactly if.*channel_axis"),
        ("unflatten_image", np.ones((1, 1, 8)), {"shape": (2, 2, 2), "channel_axis": 2}, "Give -1"),
        ("from_images", sparse.csr_matrix(np.eye(2)), {}, r"Item 0.*\(height, width\)"),
        ("from_vectors", sparse.coo_array(np.ones(2)), {}, "Item 0.*single vector"),
        ("from_vectors", [{"x": [1, 2]}], {}, "Item 0.*got dict"),
        ("from_vectors", [iter([1, 2])], {}, "Item 0.*got list_iterator"),
        ("from_vectors", DataLoader(np.eye(2), collate_fn=np.transpose), {}, "collate_fn.*dataset"),
    ],
)
def test_bad_data_is_named(function, given, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(mp.data, function)(given, **options)


def test_one_channel_in_front_needs_no_axis():
    (state,) = mp.data.from_images(np.eye(2)[None, None])
    assert np.allclose(state.to_vector(), [0.5**0.5, 0, 0, 0.5**0.5])


def test_any_batch_gives_the_same_rows():
    frame = pd.DataFrame({"x": [3.0, 0.0], "flag": [False, True], "n": [4, 0]})
    plain, expected = frame.to_numpy(float), [[0.6, 0, 0.8, 0], [0, 1, 0, 0]]
    batches = frame, frame.convert_dtypes(), plain.tolist(), torch.tensor(plain), csr_array(plain)
    for batch in (*batches, plain * 1e200, plain[:, :, None]):
        assert np.allclose([state.to_vector() for state in mp.data.from_vectors(batch)], expected)
        assert np.allclose(list(checked_rows(batch)), expected)
    assert np.allclose(mp.MPS.from_vector(frame.iloc[0]).to_vector(), expected[0])
    assert next(checked_rows(frame, 3)).shape == (8,)


@pytest.mark.parametrize("bad", [[0, 0], [1, np.nan], [1, 2, 3], [[1, 2], [3, 4]], ["a", "b"]])
def test_a_bad_row_has_its_index(bad):
    with pytest.raises(ValueError, match="Item 2 of the batch"):
        list(checked_rows([[1, 0], [0, 1], bad]))
    with pytest.raises(ValueError, match="Item 0.*1 wires hold 2"):
        list(checked_rows([[1, 2, 3]], 1))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_no_cnot_is_spent_on_rounding(dtype):
    for seed in range(5):
        sites = [site.real for site in oracle.random_tensors(6, 1, seed=seed)]
        product = torch.tensor(oracle.state(sites).real).to(dtype)
        for given in (product, *([] if dtype == torch.bfloat16 else [product.numpy()])):
            image = mp.data.from_image(given.reshape(8, 8))
            for state in (mp.MPS.from_vector(given), image, *mp.data.from_vectors(given[None])):
                assert state.max_bond == 1
    assert mp.plan(state).resources().cnot_count == 0
    assert mp.MPS.from_vector(torch.tensor([1, 0, 0, 0.02], dtype=dtype)).max_bond == 2


def test_tensors_in_half_precision_are_prepared_exactly():
    tensors = [torch.tensor([[1, 0], [0, 0.002]], dtype=torch.bfloat16), torch.eye(2)]
    oracle.assert_prepares(mp.MPS(tensors))


ROWS = np.array([[1.0, 2, 2, 4], [4, 0, 0, 3], [0, 3, 4, 0]])  # each of norm 5


class Once(IterableDataset):
    """It is no iterator, and yet a second pass finds it empty."""

    def __init__(self, samples):
        self.samples = iter(samples)

    def __iter__(self):
        yield from self.samples


class Cyclic(Dataset):
    """It answers to any index, so only its length ends it."""

    def __init__(self, samples):
        self.samples = samples

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, index):
        return self.samples[index % len(self)]


def refilled(samples, convert=np.array):
    buffer = convert(samples[0])
    for sample in samples:
        buffer[:] = convert(sample)
        yield buffer


BATCHES = {
    "tensor_dataset": lambda x: TensorDataset(torch.tensor(x)),
    "subset": lambda x: Subset(TensorDataset(torch.tensor(x[::-1].copy())), [2, 1, 0]),
    "loader": lambda x: DataLoader(TensorDataset(torch.tensor(x)), batch_size=2),
    "bare_loader": lambda x: DataLoader(x, batch_size=3),
    "unbatched_loader": lambda x: DataLoader(Once(x), batch_size=None),
    "cyclic": Cyclic,
    "once": Once,
    "refilled_array": refilled,
    "refilled_tensor": lambda x: refilled(x, torch.tensor),
    "refilled_list": lambda x: refilled(x, np.ndarray.tolist),
    "deque": deque,
    "memoryview": memoryview,
    "dask": dask.array.from_array,
    "nothing_masked": np.ma.masked_invalid,
    "sparse_tensor": lambda x: torch.tensor(x).to_sparse(),
    "sparse_samples": lambda x: [sparse.coo_array(sample) for sample in x],
}
SPARSE = [
    getattr(sparse, f"{name}_{kind}")
    for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]


@cache
def any_vector():
    return mp.plan(mp.states.haar(2, 2, seed=0))


def encoded(batch):
    return abs(mp.data.decode(mp.data.encode(batch, any_vector())[0], any_vector()))


def embedded(batch):
    tape = qml.tape.QuantumScript([mp.MPSEmbedding(batch, range(2))], [qml.state()])
    return qml.execute([tape], qml.device("default.qubit"))[0]


def as_states(batch):
    return [oracle.state(state.tensors) for state in mp.data.from_vectors(batch)]


@pytest.mark.parametrize("read", [as_states, embedded, encoded])
def test_every_kind_of_batch_gives_its_rows(read):
    for make in (*BATCHES.values(), *SPARSE):
        assert np.allclose(read(make(ROWS)), ROWS / 5, atol=1e-3), make


@pytest.mark.parametrize("make", BATCHES.values(), ids=BATCHES)
def test_every_kind_of_batch_gives_its_images_and_angles(make):
    images, layout = ROWS.reshape(3, 2, 2), any_vector()
    states = mp.data.from_images(make(images))
    assert np.allclose([oracle.state(state.tensors) for state in states], ROWS / 5)
    assert np.array_equal(mp.data.flatten_image(make(images)), ROWS)
    assert np.array_equal(mp.data.unflatten_image(make(ROWS), (2, 2)), images)
    angles = np.outer([1, 2, 3], layout.angles)
    assert np.array_equal(mp.data.decode(make(angles), layout), mp.data.decode(angles, layout))


def test_a_list_of_trainable_tensors_is_told_of_stack():
    with pytest.raises(ValueError, match=r"require gradients.*torch\.stack"):
        embedded(list(torch.tensor(ROWS, requires_grad=True)))


def test_a_layout_is_searched_for_in_one_pass():
    options = {"max_cnots": 1, "effort": 0.01}
    layout = mp.data.shared_plan(Once(refilled(ROWS)), **options)
    assert layout == mp.data.shared_plan(ROWS, **options)


def test_sparse_samples_keep_their_length_and_their_type():
    wide = sparse.coo_matrix(([3, 2, 2], ([0, 0, 0], [0, 2**40 - 1, 2**40 - 1])), shape=(1, 2**40))
    (state,) = mp.data.from_vectors(wide)
    assert state.fidelity(mp.states.ghz(40)) == pytest.approx(0.98) and wide.nnz == 3
    image = sparse.dok_array(np.array([[1, 0]], np.uint8))
    turn = np.pi / 2 / 255
    assert np.allclose(
        mp.data.flatten_image(image, encoding="frqi")[::2], [np.cos(turn), np.sin(turn)]
    )


@pytest.mark.parametrize("read", [as_states, embedded, encoded, mp.data.from_images])
def test_labels_are_never_read_as_features(read):
    features = torch.tensor(ROWS)
    labelled, paired = TensorDataset(features, torch.arange(3)), TensorDataset(features, features)
    for batch in (labelled, paired, DataLoader(labelled, batch_size=3), list(labelled)):
        with pytest.raises(ValueError, match=r"x for x, _ in data"):
            read(batch)
    assert np.allclose(as_states(x for x, _ in labelled), ROWS / 5)


@pytest.mark.parametrize(
    "read",
    [
        as_states,
        embedded,
        encoded,
        mp.data.flatten_image,
        mp.data.from_image,
        lambda x: mp.data.from_images([x]),
        lambda x: mp.data.unflatten_image(x, (2, 2)),
        lambda x: mp.data.shared_plan(x, max_cnots=1),
        lambda x: mp.data.decode(x, any_vector()),
        lambda x: mp.MPSAnsatz(x, any_vector(), range(2)),
        lambda x: mp.MPSLayer(None, qml.Z(0))(x),
        lambda x: mp.MPS([x, np.eye(4)]),
        lambda x: mp.MPS.from_vector(x[0]),
    ],
)
def test_masked_entries_are_never_read(read):
    masked = np.ma.masked_equal(ROWS, 2)
    for given in (masked, list(masked), [list(row) for row in masked]):
        with pytest.raises(ValueError, match=r"masked entries.*filled\(0\)"):
            read(given)


def test_masks_are_seen_through_other_libraries():
    with pytest.warns(UserWarning, match="prototype"):
        tensor = torch.masked.masked_tensor(torch.tensor(ROWS), torch.tensor(ROWS != 2))
    for batch in (tensor, dask.array.ma.masked_equal(dask.array.from_array(ROWS), 2)):
        for read in (as_states, embedded):
            with pytest.raises(ValueError, match="masked entries"):
                read(batch)


def palette_image(colours):
    image = Image.frombytes("P", (2, 2), bytes([3, 2, 1, 0]))
    image.putpalette(np.array(colours, np.uint8)[::-1].tobytes())
    return image


def test_palette_images_give_their_colours():
    greys = np.array([200, 100, 100, 50])
    colours = np.random.default_rng(0).integers(256, size=(4, 3))
    grey, coloured = palette_image(np.outer(greys, [1, 1, 1])), palette_image(colours)
    for state in (mp.data.from_image(grey), *mp.data.from_images(iter([grey]))):
        assert np.allclose(oracle.state(state.tensors), greys / 250)
    assert np.allclose(
        mp.data.flatten_image(grey, encoding="frqi")[4:], np.sin(greys * np.pi / 510)
    )
    vectors = mp.data.flatten_image([grey, coloured], channel_axis=-1)
    assert vectors[:, :12].tolist() == [[*greys] * 3, colours.T.ravel().tolist()]
    coloured.info["transparency"] = 0
    assert mp.data.flatten_image(coloured, channel_axis=-1)[12:].tolist() == [255, 255, 255, 0]
    assert coloured.mode == "P"


@pytest.mark.parametrize("axis", [None, 0, -3])
@pytest.mark.parametrize("mode", ["P", "PA", "RGB"])
def test_the_colours_of_an_image_are_never_taken_for_its_width(mode, axis):
    image = palette_image(np.eye(4, 3) * 255).convert(mode)
    with pytest.raises(ValueError, match=f"mode {mode}.*channel_axis=-1"):
        mp.data.flatten_image(image, channel_axis=axis)


@pytest.mark.parametrize(("choices", "option"), [("_ORDERS", "order"), ("_ENCODINGS", "encoding")])
def test_a_listed_option_that_images_do_not_handle_is_named(monkeypatch, choices, option):
    monkeypatch.setattr(_images, choices, (*getattr(_images, choices), "novel"))
    with pytest.raises(NotImplementedError, match=f"{option} 'novel'"):
        mp.data.flatten_image(np.ones((2, 2)), **{option: "novel"})


def test_single_precision_is_known_in_either_byte_order():
    wave = np.sin(np.linspace(0, 9, 256))
    assert [mp.MPS.from_vector(wave.astype(kind)).max_bond for kind in ("<f4", ">f4")] == [2, 2]
