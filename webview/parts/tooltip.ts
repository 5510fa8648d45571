import { html, render, type TemplateResult } from 'lit';

const GAP = 14;

const tooltip = Object.assign(document.createElement('div'), {
  className: 'tooltip',
  role: 'tooltip',
  hidden: true,
});
document.documentElement.append(tooltip);

export type Fact = [term: string, value: string];

type At = Pick<MouseEvent, 'clientX' | 'clientY'>;

export function showTooltip(at: At, title: string, facts: Fact[]): void {
  showPanel(
    at,
    html`<strong>${title}</strong>
      <dl>
        ${facts.map(
          ([term, value]) =>
            html`<dt>${term}</dt>
              <dd>${value}</dd>`,
        )}
      </dl>`,
  );
}

/** Beside the pointer, on whichever side has room. */
export function showPanel({ clientX, clientY }: At, content: TemplateResult): void {
  render(content, tooltip);
  tooltip.hidden = false;
  const place = (at: number, size: number, room: number): string =>
    `${Math.max(0, at + GAP + size > room ? at - GAP - size : at + GAP)}px`;
  tooltip.style.left = place(clientX, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(clientY, tooltip.offsetHeight, innerHeight);
}

export function hideTooltip(): void {
  tooltip.hidden = true;
}
