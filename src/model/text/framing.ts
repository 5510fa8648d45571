/** The tokens that a tokenizer puts around a text, to and from the post-processor of tokenizer.json. */

interface Piece {
  SpecialToken?: { id: string; type_id?: number };
  Sequence?: { id: string; type_id?: number };
}

export interface PostProcessor {
  type?: string;
  processors?: PostProcessor[];
  single?: Piece[];
  pair?: Piece[];
  special_tokens?: object;
  cls?: [string, number];
  sep?: [string, number];
}

export interface Framing {
  before: string[];
  after: string[];
  /** What parts the two texts of a pair. */
  between: string[];
}

const specialIn = (pieces: Piece[]): string[] => pieces.flatMap((piece) => piece.SpecialToken?.id ?? []);

export function framingOf(processor?: PostProcessor | null): Framing {
  for (const { type, single = [], pair = [], cls, sep } of processor?.processors ??
    (processor ? [processor] : [])) {
    if (cls && sep)
      return {
        before: [cls[0]],
        after: [sep[0]],
        between: type === 'RobertaProcessing' ? [sep[0], sep[0]] : [sep[0]],
      };
    const text = single.findIndex((piece) => piece.Sequence);
    if (text < 0) continue;
    const first = pair.findIndex((piece) => piece.Sequence);
    const second = pair.findLastIndex((piece) => piece.Sequence);
    return {
      before: specialIn(single.slice(0, text)),
      after: specialIn(single.slice(text)),
      between: specialIn(pair.slice(first, second)),
    };
  }
  return { before: [], after: [], between: [] };
}

export function postProcessorOf({ before, after, between }: Framing, tokens: string[]): PostProcessor | null {
  const used = [...before, ...after, ...between];
  if (used.length === 0) return null;
  const special = (names: string[]): Piece[] => names.map((id) => ({ SpecialToken: { id, type_id: 0 } }));
  const text = (id: string): Piece => ({ Sequence: { id, type_id: 0 } });
  return {
    type: 'TemplateProcessing',
    single: [...special(before), text('A'), ...special(after)],
    pair: [...special(before), text('A'), ...special(between), text('B'), ...special(after)],
    special_tokens: Object.fromEntries(
      used.map((id) => [id, { id, ids: [tokens.indexOf(id)], tokens: [id] }]),
    ),
  };
}
