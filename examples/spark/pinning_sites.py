"""Ranks the call sites that pin the most memory across a fleet's runs.

analyze query --export fleet --run web-1 trace.bin
python pinning_sites.py fleet --local
"""

import argparse
import os

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def start_spark(local: bool) -> SparkSession:
    builder = SparkSession.builder.appName("pinning sites")
    # Otherwise runs named 01 and 1 would both be read as the number 1.
    builder.config("spark.sql.sources.partitionColumnTypeInference.enabled", "false")
    if local:
        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        os.environ["SPARK_LOCAL_HOSTNAME"] = "localhost"
        builder.master("local[*]")
        builder.config("spark.driver.host", "127.0.0.1")
        builder.config("spark.driver.bindAddress", "127.0.0.1")
        builder.config("spark.ui.enabled", "false")
    return builder.getOrCreate()


def rank(sites: DataFrame) -> DataFrame:
    """Sites are matched by name, so the runs need not be of one build."""
    return (
        sites.where(F.col("pinned_bytes") > 0)
        .groupBy("site")
        .agg(
            F.sum("pinned_bytes").alias("pinned_bytes"),
            F.sum("live_bytes").alias("live_bytes"),
            F.count_distinct("run").alias("runs"),
            F.max_by("run", "pinned_bytes").alias("worst_run"),
        )
        .orderBy(F.desc("pinned_bytes"), "site")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fleet", help="the directory of `analyze query --export`")
    parser.add_argument("--top", type=int, default=20, help="how many sites to show")
    parser.add_argument("--local", action="store_true", help="run here, on loopback")
    arguments = parser.parse_args()

    spark = start_spark(arguments.local)
    sites = spark.read.parquet(f"{arguments.fleet}/sites")
    rank(sites).show(arguments.top, truncate=False)
    spark.stop()


if __name__ == "__main__":
    main()
