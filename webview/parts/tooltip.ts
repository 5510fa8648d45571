import { html, render } from 'lit';

const GAP = 14;

const tooltip = Object.assign(document.createElement('div'), {
  className: 'tooltip',
  role: 'tooltip',
  hidden: true,
});
document.documentElement.append(tooltip);

export type Fact = [term: string, value: string];

/** Beside the pointer, on whichever side has room. */
export function showTooltip(
  { clientX, clientY }: Pick<MouseEvent, 'clientX' | 'clientY'>,
  title: string,
  facts: Fact[],
): void {
  render(
    html`<strong>${title}</strong>
      <dl>
        ${facts.map(
          ([term, value]) =>
            html`<dt>${term}</dt>
              <dd>${value}</dd>`,
        )}
      </dl>`,
    tooltip,
  );
  tooltip.hidden = false;
  const place = (at: number, size: number, room: number): string =>
    `${Math.max(0, at + GAP + size > room ? at - GAP - size : at + GAP)}px`;
  tooltip.style.left = place(clientX, tooltip.offsetWidth, innerWidth);
  tooltip.style.top = place(clientY, tooltip.offsetHeight, innerHeight);
}

export function hideTooltip(): void {
  tooltip.hidden = true;
}
