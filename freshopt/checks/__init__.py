"""Evidence about an answer: cross-checks, the audit, certificates and simulation."""
