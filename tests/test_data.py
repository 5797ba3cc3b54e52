import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_array

import pl_mpsprep as mp
from pl_mpsprep.data._batches import checked_rows
from tests import oracle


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
