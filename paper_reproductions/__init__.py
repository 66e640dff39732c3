"""The figures and tables of the five papers, redrawn through the public interface."""
