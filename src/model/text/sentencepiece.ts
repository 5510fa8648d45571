/** Reads a SentencePiece tokenizer.model, which is a protocol buffer of a few fields. */

import { TOKEN_TYPES, type Vocabulary } from './vocabulary';

const [PIECE, TRAINER, NORMALIZER] = [1, 2, 3];
const BPE = 2;

function* fieldsOf(bytes: Buffer): Generator<[number, number | Buffer]> {
  let position = 0;
  const varint = (): number => {
    for (let [value, weight] = [0, 1]; ; weight *= 128) {
      const byte = bytes.readUInt8(position++);
      value += (byte & 127) * weight;
      if (byte < 128) return value;
    }
  };
  while (position < bytes.length) {
    const tag = varint();
    const length = { 1: 8, 5: 4 }[tag % 8] ?? varint();
    yield [Math.floor(tag / 8), tag % 8 === 0 ? length : bytes.subarray(position, (position += length))];
  }
}

const messageOf = (field: number | Buffer | undefined): Map<number, number | Buffer> =>
  new Map(Buffer.isBuffer(field) ? fieldsOf(field) : []);

export function fromSentencePiece(bytes: Buffer): Vocabulary {
  const fields = [...fieldsOf(bytes)];
  const [trainer, normalizer] = [TRAINER, NORMALIZER].map((number) => messageOf(new Map(fields).get(number)));
  if (trainer?.get(3) !== BPE) throw new Error('it is not a BPE model of SentencePiece');
  const pieces = fields.filter(([number]) => number === PIECE).map(([, piece]) => messageOf(piece));
  return {
    kind: 'llama',
    tokens: pieces.map((piece) => String(piece.get(1))),
    scores: pieces.map((piece) => (piece.get(2) as Buffer | undefined)?.readFloatLE() ?? 0),
    types: pieces.map((piece) => Number(piece.get(3) ?? TOKEN_TYPES.normal)),
    prefixesSpace: normalizer?.get(3) !== 0,
  };
}
