import numpy as np
import pytest
import torch

import pl_mpsprep as mp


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
