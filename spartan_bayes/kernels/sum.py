"""Pickles of sums from earlier releases look for the class here."""

from spartan_bayes.kernels.base import Sum as Sum
