"""Fuel over one or two cycle flows."""


def draw_landscape(canvas, subject, points=21): ...
