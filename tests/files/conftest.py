import h5py
import numpy as np
import pytest
import scipy.io


def as_matlab(value):
    """Doubles with at least two dimensions, and no trailing ones after those."""
    array = np.atleast_2d(value) * 1.0
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


@pytest.fixture
def saved(tmp_path):
    def save(form, **arrays):
        path = tmp_path / ("data.npz" if form == "npz" else "data.mat")
        if form == "npz":
            np.savez_compressed(path, **arrays)
            return path
        arrays = {name: as_matlab(value) for name, value in arrays.items()}
        if form != "v7.3":
            scipy.io.savemat(path, arrays, do_compression=form == "v7")
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                parts = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
                file[name] = parts if np.iscomplexobj(array) else array.T
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save
