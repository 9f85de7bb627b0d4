"""Corrects any change map from a few training examples, by Gaussian-process regression on the map's residuals.

The input map gives each pixel a prior, from -1 (certainly unchanged) to 1 (certainly changed). At a labelled pixel, the
residual is how far the prior falls short of the label. A Gaussian process, whose kernel compares image features and
positions, predicts the residual everywhere else. A pixel is changed where prior + predicted residual > 0.

1. `input_map` derives the prior, and `map_sample` draws pseudo-labels: pixels whose residual is taken to be 0.
2. `block_features` computes the features that the kernel compares.
3. `user_examples` selects training pixels from the user's points, lines and polygons. Region growing adds more
   around a point that lies in a sharply bounded error, such as a whole roof. `label_imbalance` weighs them.
4. `gaussian_process` fits the regression, and ranks where the next label would help most.
5. `refine_model` adds the predicted residuals to the prior, tile by tile.

Several steps adapt to the scene's texture loss: how far the correlation of the two dates' gradients falls short of a
typical one, from 0 to 1. Where it is high, as in aerial images of building sites, the input map is usually poor.

`core/refine_pipeline.py` runs these steps, and `tools/fitting/kernel.py` fits the kernel's hyperparameters.

`saved_model` carries the corrections to other maps, with `model_features` for its features, `image_profile` for the
images that it suits and `model_file` for its format. `core/transfer_pipeline.py` trains and applies it.
"""
