"""The names by which `fit` and the command line know the built-in parts. `--help` reads them without loading torch."""

# Each value is a class that the package of that kind exports.
FILTERS = {
    "kalman": "KalmanFilter",
    "sqrt": "SquareRootFilter",
    "enkf": "EnsembleKalmanFilter",
    "local": "LocalFilter",
    "vmpf": "VariationalMappingFilter",
    "bootstrap": "BootstrapFilter",
}
STRUCTURES = {
    "full": "FullCovariance",
    "diagonal": "DiagonalCovariance",
    "scalar": "ScalarCovariance",
    "stationary": "StationaryCovariance",
    "banded": "BandedCovariance",
    "kernel": "KernelCovariance",
    "matern": "FieldCovariance",
    "scaled": "ScaledCovariance",
}
# With the size that `twin` takes by default.
SYSTEMS = {
    "lorenz63": ("Lorenz63", 3),
    "lorenz96": ("Lorenz96", 8),
    "ks": ("KuramotoSivashinsky", 128),
    "qg": ("QuasiGeostrophic", 4096),
}

# What `--model` adds up, each with the form of its arguments.
COMPONENTS = {
    "local-level": "",
    "local-trend": "",
    "constant-velocity": "",
    "season": ":PERIOD[:HARMONICS]",
    "ar": ":ORDER",
    "regression": ":COLUMN,...",
}
MODELS = (*(name + form for name, form in COMPONENTS.items()), "linear", "field", *SYSTEMS)
E_STEPS = ("lagged", "importance", "importance-integrated", "one-step")
ESTIMATES = ("QR", "Q", "R", "none")
ENGINES = ("auto", "numba", "graph", "eager")
METHODS = ("auto", "online", "batch")
STARTS = ("auto", "last", "prior")
# Of the tables that `--output` writes.
EXTENSIONS = (".csv", ".tsv", ".txt", ".csv.gz", ".xlsx", ".parquet", ".nc", ".npy", ".json")
