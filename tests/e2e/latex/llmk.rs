//! llmk
