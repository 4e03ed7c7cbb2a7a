"""Made-up trade records, for the tests and the benchmark of screening."""

import numpy as np
import pandas as pd

PRICE = "log(value/quantity) ~ 1"


def trade(products, rows=100, seed=0, first=0):
    """Prices with 8% noise. In every fourth product 3% of the rows are `cheap`, at 45% of the price."""
    rng = np.random.default_rng([seed, first])
    product = np.repeat(np.arange(first, first + products), rows)
    cheap = (product % 4 == 0) & (np.tile(np.arange(rows), products) < 0.03 * rows)
    quantity = rng.lognormal(3, 1, len(product))
    price = np.repeat(rng.uniform(2, 50, products), rows) * rng.lognormal(0, 0.08, len(product))
    table = pd.DataFrame(
        {
            "product": np.char.zfill((3_010_000 + product).astype(str), 8),
            "declarant": rng.integers(1, 28, len(product)),
            "quantity": quantity,
            "value": quantity * price * np.where(cheap, 0.45, 1.0),
            "cheap": cheap,
        }
    )
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)
