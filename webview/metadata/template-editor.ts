import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { keyed } from 'lit/directives/keyed.js';

import {
  type ChatPreview,
  isTemplateKey,
  type Piece,
  SAMPLE_MESSAGES,
  TEMPLATE_KEY,
  templateName,
} from '../../src/protocol/metadata';
import { host } from '../host';
import { dropdown } from '../parts/controls';
import { empty, failed, icon, iconButton, waiting } from '../parts/states';
import { View } from '../parts/view';
import { codeField } from './code-field';
import { editedKeys, type Editing, entryIn } from './edits';

const SAMPLE_JSON = `{
  "messages": [
${SAMPLE_MESSAGES.map(({ role, content }) => `    {"role": "${role}", "content": "${content}"}`).join(',\n')}
  ],
  "add_generation_prompt": true
}`;

/**
 * A chat template beside what it renders. It emits `template` with the key of another to show, `conversation`
 * with its JSON or null for the sample, and `allow` with whether to save a template that does not render.
 */
@customElement('ql-template-editor')
export class TemplateEditor extends View {
  @property({ attribute: false }) editing!: Editing;
  @property() key = TEMPLATE_KEY;
  @property() conversation?: string;
  /** Why the edits could not be tried at all. */
  @property({ attribute: false }) error?: unknown;
  @state() private loadError?: unknown;
  @state() private showsMessages = false;

  private get text(): string {
    const { source, edits } = this.editing;
    if (edits.remove?.includes(this.key)) return '';
    return (edits.set?.find(({ key }) => key === this.key) ?? entryIn(source, this.key))?.value ?? '';
  }

  private readonly load = async (): Promise<void> => {
    this.loadError = undefined;
    const name = this.key === TEMPLATE_KEY ? undefined : templateName(this.key);
    try {
      for (const assignment of await host.call('pickTemplates', { name })) this.editing.assign(assignment);
    } catch (error) {
      this.loadError = error;
    }
  };

  protected override render(): TemplateResult {
    return html`<section aria-label="Template">${this.editor()}</section>
      <section aria-label="Preview">${this.preview()}</section>`;
  }

  private editor(): TemplateResult {
    const { key, text } = this;
    const { source, edits, assign, remove } = this.editing;
    const all = [TEMPLATE_KEY, key, ...source.metadata.map((entry) => entry.key), ...editedKeys(edits)];
    const choices = [...new Set(all.filter(isTemplateKey))]
      .sort()
      .map((own) => ({ key: own, label: templateName(own) }));
    const placeholder = 'There is no chat template. Type or paste one in Jinja, or load it from a file.';
    const onInput = (value: string): void => (value ? assign({ key, value }) : remove(key));
    return html`<div class="section-title">
        <h2>Template</h2>
        ${choices.length > 1 ? dropdown('Named template', choices, key, (own) => this.emit('template', own)) : nothing}
        <button class="link outcome" @click=${this.load}>Load from a file…</button>
      </div>
      ${this.loadError ? failed(this.loadError) : nothing}
      ${keyed(key, codeField({ label: 'Chat template', text, isJinja: true, placeholder }, onInput))}`;
  }

  private preview(): TemplateResult {
    const { conversation, showsMessages } = this;
    const preview = this.editing.outcome?.previews?.find(({ key }) => key === this.key);
    const subject = conversation === undefined ? 'of the sample conversation' : 'of your conversation';
    const messages = codeField({ label: 'Conversation', text: conversation ?? SAMPLE_JSON }, (text) =>
      this.emit('conversation', text),
    );
    return html`<div class="section-title">
        <h2>Preview</h2>
        <span class="muted">${subject}</span>
        <span class="outcome">
          ${conversation === undefined ? nothing : iconButton('discard', 'Go back to the sample conversation', () => this.emit('conversation', null))}
          <button
            class="link"
            aria-expanded=${showsMessages}
            @click=${() => (this.showsMessages = !showsMessages)}
          >
            ${showsMessages ? 'Hide messages' : 'Edit messages'}
          </button>
        </span>
      </div>
      ${showsMessages ? messages : nothing}
      <div class="rendered" tabindex="0">${this.rendering(preview)}</div>
      ${this.findings(preview)}`;
  }

  private rendering(preview?: ChatPreview): unknown {
    if (this.error) return failed(this.error);
    if (!this.text) return empty('The prompt that the model reads will show here.');
    if (preview) return html`<pre>${preview.pieces.map(showPiece)}</pre>`;
    const { outcome, edits } = this.editing;
    const fault = outcome?.problems.find(({ key }) => key === this.key);
    if (!outcome || !fault || !entryIn(outcome, this.key)) return waiting('Rendering…');
    const allow = html`<vscode-checkbox
      .checked=${!!edits.allowUnrendered}
      @change=${(event: Event) => this.emit('allow', (event.target as HTMLInputElement).checked)}
      >Save it all the same (--allow-unrendered)</vscode-checkbox
    >`;
    return html`<div class="fault">
      <div class="state ${fault.severity}" role="alert">
        ${icon(fault.severity)}<span>${fault.message}</span>
      </div>
      ${editedKeys(edits).includes(this.key) ? allow : nothing}
    </div>`;
  }

  /** What is amiss in a prompt that did render, and the key to its marks. */
  private findings(preview?: ChatPreview): unknown {
    if (!preview || this.error || !this.text) return nothing;
    const warnings = this.editing.outcome?.problems.filter(({ key }) => key === this.key);
    return html`${warnings?.map(({ severity, message }) => html`<p class=${severity}>${icon(severity)}${message}</p>`)}
      ${preview.note ? html`<p>${icon('info')}Rendered ${preview.note}.</p>` : nothing}
      <p class="muted"><span class="special-token">Special token</span><span>↵ Line break</span></p>`;
  }
}

function showPiece({ text, token }: Piece): unknown {
  if (token !== undefined) return html`<span class="special-token" title=${`Token ${token}`}>${text}</span>`;
  return text
    .split(/(\n)/)
    .map((part) => (part === '\n' ? html`<span class="line-break">${part}</span>` : part));
}
