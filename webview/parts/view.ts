import { LitElement, type PropertyValues } from 'lit';
import { state } from 'lit/decorators.js';

import type { Size } from '../../src/protocol/drawings';

/** Renders into the page itself, where the stylesheets and VS Code's theme apply. */
export class View extends LitElement {
  protected override createRenderRoot(): HTMLElement {
    return this;
  }

  protected emit(type: string, detail: unknown): void {
    this.dispatchEvent(new CustomEvent(type, { detail }));
  }
}

/** A view that draws by hand, and so must follow its own size and the theme. */
export abstract class Figure extends View {
  @state() protected width = 0;
  @state() protected height = 0;

  private readonly sizeObserver = new ResizeObserver(([entry]) => {
    this.width = Math.floor(entry?.contentRect.width ?? 0);
    this.height = Math.floor(entry?.contentRect.height ?? 0);
  });
  private readonly themeObserver = new MutationObserver(() => this.requestUpdate());

  get size(): Size {
    return { width: this.width, height: this.height };
  }

  override connectedCallback(): void {
    super.connectedCallback();
    this.sizeObserver.observe(this);
    this.themeObserver.observe(document.body, { attributes: true });
  }

  override disconnectedCallback(): void {
    super.disconnectedCallback();
    this.sizeObserver.disconnect();
    this.themeObserver.disconnect();
  }

  protected override updated(changes: PropertyValues): void {
    super.updated(changes);
    if (this.width > 0) this.draw();
  }

  protected abstract draw(): void;
}
