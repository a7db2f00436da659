/** Markup that is safe to send. Only `html` and trusted libraries make it. */
export class Html {
  constructor(readonly text: string) {}
}

type Value = Html | string | false | undefined | readonly Value[];

function render(value: Value): string {
  if (value instanceof Html) return value.text;
  if (typeof value === 'string') return value.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
  return value ? value.map(render).join('') : '';
}

/** A template whose strings stay text, in elements and in quoted attributes. */
export function html(parts: TemplateStringsArray, ...values: Value[]): Html {
  return new Html(parts.map((part, index) => part + render(values[index])).join(''));
}
