"""Tell handwritten digits apart on two Ray workers, to a certified optimum.

The data is the UCI set of 1,797 digits of 8 x 8 pixels (Alpaydin and Kaynak), which scikit-learn
ships, so nothing is downloaded.
"""

import logging
import sys
from tempfile import TemporaryDirectory

from sklearn.datasets import load_digits

import distcat


def show(record):
    if record.iteration == 0:
        print(f"\n{'iteration':>9} {'objective':>14} {'gap':>9} {'seconds':>8}")
    if record.iteration < 10 or record.iteration % 10 == 0:
        print(f"{record.iteration:9} {record.objective:14.10f} {record.gap:9.1e} {record.seconds:8.2f}")


def main():
    sys.stdout.reconfigure(line_buffering=True)
    logging.basicConfig(format="%(message)s", stream=sys.stdout)
    logging.getLogger("distcat").setLevel(logging.INFO)

    pixels, digits = load_digits(return_X_y=True)
    with TemporaryDirectory() as folder:
        print("Writing 1,500 digits as Arrow shards.")
        distcat.write_shards(distcat.Dataset(pixels[:1500] / 16, digits[:1500]), folder)

        with distcat.Cluster(workers=2, address="local") as cluster:
            shards = cluster.load(distcat.read(folder))
            print("Fitting. The first run compiles kernels, which takes some seconds.")
            result = distcat.fit(shards, "multinomial", l2=1e-3, solver="catalyst-svrg", callback=show)

    test = distcat.score(result, distcat.Dataset(pixels[1500:] / 16, digits[1500:]))
    print(f"\n{result.summary(test=test)}")
    return 0 if result.converged else 1


if __name__ == "__main__":
    sys.exit(main())
