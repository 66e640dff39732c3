"""Fields that change in time: slice by slice at fixed places, or at scattered sites and times."""
