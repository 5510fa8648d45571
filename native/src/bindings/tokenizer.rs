//! Hugging Face's own tokenizer library, so that ids match exactly.

use napi::{Error, Result};
use napi_derive::napi;
use tokenizers::{
    models::{
        TrainerWrapper,
        bpe::{BPE, BpeTrainer},
    },
    pre_tokenizers::byte_level::ByteLevel,
};

#[napi]
pub struct Tokenizer(tokenizers::Tokenizer);

fn reason(error: tokenizers::Error) -> Error {
    Error::from_reason(error.to_string())
}

#[napi]
impl Tokenizer {
    /// Padding and truncation are left over from training, and would change a long text.
    #[napi(constructor, catch_unwind)]
    pub fn new(json: String) -> Result<Self> {
        let mut tokenizer: tokenizers::Tokenizer = json.parse().map_err(reason)?;
        tokenizer.with_padding(None).with_truncation(None).map_err(reason)?;
        Ok(Self(tokenizer))
    }

    /// Adds no special tokens.
    #[napi(catch_unwind)]
    pub fn encode(&self, text: String) -> Result<Vec<u32>> {
        Ok(self.0.encode_fast(text, false).map_err(reason)?.get_ids().to_vec())
    }

    #[napi(catch_unwind)]
    pub fn decode(&self, ids: Vec<u32>) -> Result<String> {
        self.0.decode(&ids, false).map_err(reason)
    }
}

/// The tokenizer.json of a byte-level BPE learned from these texts.
#[napi(catch_unwind)]
pub fn train_tokenizer(texts: Vec<String>, vocabulary: u32, special: Vec<String>) -> Result<String> {
    let bytes = ByteLevel::default().add_prefix_space(false);
    let mut tokenizer = tokenizers::Tokenizer::new(BPE::default());
    tokenizer.with_pre_tokenizer(Some(bytes)).with_decoder(Some(bytes));
    let trainer = BpeTrainer::builder()
        .show_progress(false)
        .vocab_size(vocabulary as usize)
        .initial_alphabet(ByteLevel::alphabet().into_iter().collect())
        .special_tokens(special.into_iter().map(|token| tokenizers::AddedToken::from(token, true)).collect());
    tokenizer.train(&mut TrainerWrapper::from(trainer.build()), texts.iter()).map_err(reason)?;
    tokenizer.to_string(false).map_err(reason)
}
