import type { VNode } from 'preact';

export function Alert({ message }: { message: string | undefined }): VNode | null {
  return message ? <p role="alert">{message}</p> : null;
}

export function Hidden({ name, value }: { name: string; value: string }): VNode {
  return <input type="hidden" name={name} value={value} />;
}

export function CodeField(): VNode {
  return (
    <>
      <label for="otp">One-time code</label>
      <input
        id="otp"
        name="otp"
        autocomplete="one-time-code"
        autocapitalize="none"
        spellcheck={false}
        required
        autofocus
      />
    </>
  );
}

export function CodeList({ items }: { items: readonly string[] }): VNode {
  return (
    <ul>
      {items.map((item) => (
        <li key={item}>
          <code>{item}</code>
        </li>
      ))}
    </ul>
  );
}
