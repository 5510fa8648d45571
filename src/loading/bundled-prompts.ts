/** The prompts that are used when none are given: facts, arithmetic, code, JSON, other languages and free prose. A model wrote them. */

/** For a model with a chat template. */
export const BUNDLED_REQUESTS = [
  'Why is the sea salty? Answer in one sentence.',
  'Name the planets in order from the Sun.',
  'A crate holds 24 bottles. How many bottles are in 7 crates?',
  'Write a Python function that tells whether a word is a palindrome.',
  'Put this in JSON with the keys "city" and "year": the games were held in Oslo in 1952.',
  'Translate into French: The library closes at six on Saturdays.',
  '¿Cuál es la diferencia entre un río y un lago?',
  'Begin a story about a lighthouse that goes dark.',
];

/** For a base model, which continues a text. */
export const BUNDLED_OPENINGS = [
  'The sea is salty because',
  'The planets, in order from the Sun, are',
  'A crate holds 24 bottles, so 7 crates hold',
  'def is_palindrome(word):',
  '{"city": "Oslo", "year": 1952, "event":',
  'La bibliothèque ferme à six heures le samedi, mais',
  'To make bread at home, first',
  'On the night that the lighthouse went dark,',
];
