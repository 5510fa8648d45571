import './key-list';
import './template-editor';
import './metadata.css';

import { Task, TaskStatus } from '@lit/task';
import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import { hasErrors } from '../../src/protocol/inspection';
import {
  type Assignment,
  editedPath,
  isTemplateKey,
  type MetadataEdits,
  type MetadataReport,
  type MetadataRequest,
  TEMPLATE_KEY,
} from '../../src/protocol/metadata';
import { formatBytes } from '../../src/protocol/wording';
import { host, keep, recalled } from '../host';
import { tabs } from '../parts/controls';
import { copyCommand } from '../parts/exports';
import { View } from '../parts/view';
import { editedKeys, type Editing, entryIn, reverted, withAssignment, withRemoval } from './edits';
import { pendingChanges } from './pending';

/** Each trial starts a process, so it waits for a pause in the typing. */
const PAUSE_MS = 200;

@customElement('ql-metadata')
export class MetadataPage extends View {
  @property({ attribute: false }) source!: MetadataReport;
  @property({ attribute: false }) edits: MetadataEdits = {};
  @state() private tab: 'template' | 'keys' = 'template';
  @state() private template = TEMPLATE_KEY;
  /** JSON; without it, the sample. */
  @state() private conversation = recalled.conversation;

  @state() private saved?: { edits: MetadataEdits; name: string };

  /** The last that the engine gave, which stays on show while the next is made. */
  private outcome?: MetadataReport;

  private readonly trial = new Task(this, {
    args: () => [this.edits, this.conversation] as const,
    task: async ([edits, conversation], { signal }) => {
      keep({ edits, conversation });
      if (this.outcome) await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
      return host.call('tryMetadata', { set: [], ...this.request }, { signal });
    },
    onComplete: (outcome) => (this.outcome = outcome),
  });

  private get request(): MetadataRequest {
    return { path: this.source.path, ...this.edits, preview: { text: this.conversation } };
  }

  private get editing(): Editing {
    const { source, outcome, edits, assign, revert } = this;
    const remove = (key: string): void =>
      void (this.edits = entryIn(source, key) ? withRemoval(this.edits, key) : reverted(this.edits, key));
    return { source, outcome, edits, assign, remove, revert };
  }

  private readonly revert = (key: string): void => void (this.edits = reverted(this.edits, key));

  private readonly assign = (assignment: Assignment): void => {
    const { key, value, type } = assignment;
    const old = entryIn(this.source, key);
    const isAsBefore = old && !old.isAbridged && old.value === value && (type ?? old.type) === old.type;
    if (isAsBefore) this.revert(key);
    else this.edits = withAssignment(this.edits, assignment);
  };

  private readonly save = async (): Promise<void> => {
    const { edits } = this;
    const name = await host.call('saveMetadata', this.request);
    if (name) this.saved = { edits, name };
  };

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('source')) return;
    const first = this.source.metadata.find(({ key }) => isTemplateKey(key));
    if (first && !entryIn(this.source, TEMPLATE_KEY)) this.template = first.key;
  }

  protected override render(): TemplateResult {
    const { editing, trial } = this;
    const error = trial.status === TaskStatus.ERROR ? trial.error : undefined;
    const choices = [
      { key: 'template' as const, label: 'Chat Template' },
      { key: 'keys' as const, label: `Keys (${(this.outcome ?? this.source).metadata.length})` },
    ];
    const showTemplate = ({ detail }: CustomEvent<string>): void => {
      this.template = detail;
      this.tab = 'template';
    };
    const templateEditor = html`<ql-template-editor
      .editing=${editing}
      .key=${this.template}
      .conversation=${this.conversation}
      .error=${error}
      @template=${showTemplate}
      @conversation=${({ detail }: CustomEvent<string | null>) => (this.conversation = detail ?? undefined)}
      @allow=${({ detail }: CustomEvent<boolean>) => (this.edits = { ...this.edits, allowUnrendered: detail })}
    ></ql-template-editor>`;
    const isOnTemplates = this.tab === 'template';
    const savedAs = this.saved?.edits === this.edits ? this.saved.name : undefined;
    return html`${this.header()}
      <main aria-busy=${trial.status === TaskStatus.PENDING}>
        ${tabs('View', choices, this.tab, (tab) => (this.tab = tab))}
        ${isOnTemplates ? templateEditor : html`<ql-key-list .editing=${editing} @template=${showTemplate}></ql-key-list>`}
      </main>
      ${pendingChanges(editing, isOnTemplates ? { savedAs, shownAbove: this.template } : { savedAs, error })}`;
  }

  private header(): TemplateResult {
    const { name, path, bytes, tensors, files } = this.source;
    const facts = [
      ['Architecture', entryIn(this.source, 'general.architecture')?.value ?? 'unknown'],
      ['Tensors', tensors.toLocaleString('en-US')],
      ['Size', `${formatBytes(bytes)}${files.length > 1 ? ` in ${files.length} files` : ''}`],
    ];
    const isEdited = editedKeys(this.edits).length > 0;
    const isFaulty = this.trial.status === TaskStatus.ERROR || hasErrors(this.outcome?.problems ?? []);
    const command = copyCommand(() => ({
      name: 'metadata',
      input: isEdited ? { ...this.request, out: editedPath(path) } : { path },
    }));
    return html`<header>
      <h1 title=${path}>${name}</h1>
      <dl class="facts">
        ${facts.map(
          ([label, value]) =>
            html`<div>
              <dt>${label}</dt>
              <dd>${value}</dd>
            </div>`,
        )}
      </dl>
      <div class="actions">
        ${isEdited ? html`<vscode-button secondary @click=${() => (this.edits = {})}>Discard Changes</vscode-button>` : nothing}
        <vscode-button ?disabled=${!isEdited || isFaulty} @click=${this.save}>Save As…</vscode-button>
        ${command}
      </div>
    </header>`;
  }
}
