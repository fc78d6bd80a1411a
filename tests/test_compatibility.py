"""Names that a release made public stay where it put them."""

import importlib

import pytest

RELEASED = {
    "hsjax": """
        Embedder InputError analyze embed frame_probabilities load_audio map_recordings measure
        murmur_probability plot""",
    "hsjax.signal": """
        add_band_noise add_noise bandpass bayes_shrink bucket_size butter equalize frame heart_sound_mask
        hilbert_envelope homomorphic_envelope minmax_normalize moving_average pad_to_bucket peak_interval
        peak_normalize random_equalize random_stretch remove_hum remove_spikes repeat_to resample sosfilt
        sosfiltfilt standardize stretch wavedec waverec whiten""",
    "hsjax.transforms": """
        CYCLE_BAND_EDGES CYCLE_PHASES band_contrast bicoherence bispectrum cqt cut_cycles cycle_average
        elevated_phases envelope_map gadf gasf local_overlay mel_filter_bank mel_spectrogram mfcc mfsc mtf
        power_to_db spectrogram stft""",
    "hsjax.nn": """
        BandPassBank CBAM Conv CoordinateAttention DepthwiseConv FusionGhost Ghost Inception LCNNBlock MixedPool
        PartitionAttention Scaler SelfAttention SeparableConv SqueezeExcitation TransformerBlock TransformerEncoder
        avg_pool channel_shuffle max_feature_map max_pool partition simam""",
    "hsjax.segmentation": """
        FRAME_RATE Segmentation Segmenter candidate_rhythms decode_posteriors ecg_landmarks envelopes fit_segmenter
        log_durations observations segment states_from_ecg viterbi""",
    "hsjax.features": """
        DOMAINS NAMES extract fuzzy_measure_entropy sample_entropy""",
    "hsjax.augment": """
        Scene add_background_noise add_codec_dropouts add_extra_sound add_murmur add_speech band_limit
        change_heart_rate clip_distortion cutout frequency_feature_mask gain_drift mixup muffle restage
        soften_heart_sound spec_augment suppress_noise""",
    "hsjax.models": """
        LCACNN CNNViT CNNViTConfig FeatureCNN FeatureCNNConfig LCACNNConfig MurmurNet MurmurNetConfig PANet
        PANetConfig ReLCNN ReLCNNConfig""",
    "hsjax.data": """
        ColumnConfig DataConfig Dataset RecordInfo Recording Task describe_files load_audio load_dataset simulate
        subgroup_values""",
    "hsjax.evaluation": """
        Predictions bootstrap challenge_scores confusion_matrix fit_thresholds match_sounds per_class_metrics
        read_predictions score screening_cost sound_metrics""",
    "hsjax.analysis": """
        Analysis Bundle FrameProbabilities analyze embed frame_probabilities measure murmur_probability
        network_states plot""",
    "hsjax.training": """
        Batch Classification Classifier Decision DecisionRule FrontEnd Objective RandomSplit Regression RunConfig
        System TrainConfig TrainingSet cutout frequency_feature_mask mixup noise_study run_experiment spec_augment""",
    "hsjax.systems": """
        BaselineSystem CNNViTSystem FeatureCNNSystem LCACNNSystem MCHeartSystem MurmurSystem PANetSystem ProbeSystem
        SYSTEMS load_classifier load_preset""",
    "hsjax.cli": """
        experiment main""",
    "hsjax.io": "load_audio",
    "hsjax.studies": """
        Comparison Saliency Trial Tuning compare noise_study saliency tune""",
    "hsjax.config": "option",
    "hsjax.data.cinc2016": "Cinc2016",
    "hsjax.data.circor2022": "Circor2022",
    "hsjax.data.yaseen": "Yaseen",
    "hsjax.evaluation.plots": "roc_curves confusion_plot learning_curves attention_plot",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_are_importable(module):
    assert [name for name in RELEASED[module].split() if not hasattr(importlib.import_module(module), name)] == []
