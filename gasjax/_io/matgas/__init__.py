"""matgas, the MATLAB-style text of GasModels.jl."""
