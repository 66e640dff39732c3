"""What `flexible=True` and each of its parts gain, on data that are held out.

surveys:    five folds of 15 surveys, beside gstat's predictions
scenes:     four scenes with hidden blocks, beside GPBoost
clouds:     the satellite scene under shifted copies of its cloud mask, beside GPBoost
plain:      what it costs where a plain field is the truth
speed:      a flexible fit of 300 points, beside a plain one
"""
