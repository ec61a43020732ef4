"""What other tools write: DICOM, QSIPrep, pyAFQ and TractSeg."""
