"""ArrayRecord files as a `tf.data.Dataset`. TFDS itself reads them only as a data source."""

from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from hsjax.errors import InputError


def as_tf_dataset(builder: Any, split: Any, decoders: Any, config: Any, *, shuffle: bool) -> Any:
    """Reads a built split. `shuffle` and the config's `input_context` act on records, where TFDS's act on files."""
    import tensorflow as tf

    if config.add_tfds_id or isinstance(decoders, tfds.decode.PartialDecoding):
        raise InputError("add_tfds_id and PartialDecoding need TFRecord files; give the builder file_format='tfrecord'")
    records = builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)

    def read(index: Any) -> Any:
        # An array of NumPy's own strings would lose a record's trailing zeros.
        record = tf.numpy_function(lambda i: np.array(records[i], object), [index], tf.string)
        return builder.info.features.deserialize_example(tf.ensure_shape(record, ()), decoders=decoders)

    indices = tf.data.Dataset.range(len(records))
    if context := config.input_context:
        indices = indices.shard(context.num_input_pipelines, context.input_pipeline_id)
    if shuffle:
        indices = indices.shuffle(max(len(records), 1), config.shuffle_seed, config.shuffle_reshuffle_each_iteration)
    return indices.map(read)
