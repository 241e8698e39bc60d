"""Every index that we time, behind one small interface."""
