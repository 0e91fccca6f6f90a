"""Where states live: vectors and Fourier modes, with their resolution, norm and symmetries."""
