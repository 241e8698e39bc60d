"""The paper's codec: a rotation, and 16-word codebooks that the scan reads whole."""
