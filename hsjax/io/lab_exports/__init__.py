"""What laboratory systems export: text, MATLAB, EDF and WFDB files, and their channels."""
