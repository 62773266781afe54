"""Files and foreign objects, to and from xarray Datasets."""
