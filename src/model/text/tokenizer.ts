import { badInput, report } from '../../protocol/errors';
import { compileTokenizer, type NativeTokenizer } from '../../tensor/tokenizer';
import { renderTemplate } from './chat-template';
import { framingOf, type PostProcessor } from './framing';

/** What a model's folder says about its text. */
interface TokenizerFiles {
  /** The path of tokenizer.json, and a way to its text if there is one. */
  path: string;
  json?: () => string;
  /** The default chat template. */
  template?: string;
  /** The special tokens that it may name, by keys such as `eos_token`. */
  special?: Partial<Record<string, string>>;
}

/** Follows tokenizer.json, and nothing else. It is compiled on first use, since `input_ids` need none. */
export class Tokenizer {
  private compiled?: NativeTokenizer;
  private before?: string[];

  constructor(private readonly files: TokenizerFiles) {}

  get exists(): boolean {
    return this.files.json !== undefined;
  }

  get hasChatTemplate(): boolean {
    return this.files.template !== undefined;
  }

  encode(text: string): number[] {
    return this.attempt(() => this.native.encode(text));
  }

  /** The tokens that transformers puts before a text, such as Llama's BOS. `encode` adds none. */
  opening(): number[] {
    const { json } = this.files;
    if (!json) return [];
    this.before ??= this.attempt(
      () => framingOf((JSON.parse(json()) as { post_processor?: PostProcessor }).post_processor).before,
    );
    return this.before.flatMap((token) => this.encode(token));
  }

  /** Tokenizing costs time and memory, so only a start of the text is taken, well past what is needed. */
  encodeStart(text: string, needed: number): number[] {
    for (let characters = 8 * needed + 8192; ; characters *= 2) {
      const ids = this.encode(text.slice(0, characters));
      if (characters >= text.length || ids.length > needed + 512) return ids.slice(0, needed);
    }
  }

  /** The text of each token where it stands. A character that spans tokens goes with the last. */
  pieces(ids: readonly number[]): string[] {
    if (!this.exists) return ids.map((id) => `${id} `);
    let pending = 0;
    return ids.map((_, index) => {
      const text = this.after(
        ids.slice(Math.max(0, index - pending - 4), index - pending),
        ids.slice(index - pending, index + 1),
      );
      pending = text.endsWith('\ufffd') && pending < 3 ? pending + 1 : 0;
      return pending > 0 ? '' : text;
    });
  }

  /** The text of a token that follows `previous`; alone, it could lose its leading space. */
  piece(previous: number, id: number): string {
    return this.exists ? this.after([previous], [id]) : String(id);
  }

  /** Throws a `Failure` if the template is at fault, and a plain error if it refuses this conversation. */
  renderChat(
    messages: unknown[],
    { awaitsReply = false, tools }: { awaitsReply?: boolean; tools?: unknown[] } = {},
  ): string {
    const { template, special, path } = this.files;
    if (template === undefined)
      throw new Error(`the model has no chat template beside ${path}; give "text" instead`);
    const { bos_token = '', eos_token = '' } = special ?? {};
    const rendering = renderTemplate(template, {
      ...special,
      bos_token,
      eos_token,
      messages,
      ...(tools && { tools }),
      add_generation_prompt: awaitsReply,
    });
    if ('text' in rendering) return rendering.text;
    if (!rendering.isFinal) throw new Error(rendering.fault);
    throw badInput(
      `The chat template beside ${path} cannot be run: ${rendering.fault}. Mend it, or give rows with "text" in place of conversations.`,
    );
  }

  private after(context: number[], ids: number[]): string {
    const [before, all] = [this.native.decode(context), this.native.decode([...context, ...ids])];
    return all.startsWith(before) ? all.slice(before.length) : this.native.decode(ids);
  }

  private get native(): NativeTokenizer {
    const { json, path } = this.files;
    if (json === undefined)
      throw badInput(
        `${path} is missing, so text cannot be tokenized. Download it, or give a .jsonl file with "input_ids".`,
      );
    return (this.compiled ??= this.attempt(() => compileTokenizer(json())));
  }

  private attempt<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      const { kind, message } = report(error);
      throw kind === 'internal'
        ? badInput(
            `${this.files.path} cannot be followed: ${message}. Use a tokenizer.json that transformers saved, or give "input_ids".`,
          )
        : error;
    }
  }
}
