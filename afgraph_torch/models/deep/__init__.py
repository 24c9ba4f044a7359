"""The boundary model of the `deep` preset: `contour`'s, behind a pretrained backbone."""
