"""Sensors that no brain could have produced.

==============  =======================================================================
``evidence``    What some data or a covariance show of the channels.
``prediction``  What the lead field and the other channels predict for each.
``mimicry``     Whether a source could account for a channel's departure from that.
``faults``      The search, which leaves out one fault at a time.
``stand_ins``   Fitted sources that may only stand in for a fault that it kept.
==============  =======================================================================
"""
