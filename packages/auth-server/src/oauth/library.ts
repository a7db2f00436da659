// oidc-provider prints two notices that do not apply: that it wants Node 22 (Keyturn is tested on 20 too), and that
// the body was parsed before it (on purpose, for Spring's request forms). It has no setting to turn them off.
const EXPECTED = /oidc-provider WARNING: (Unsupported runtime|already parsed request body)/;

const { warn } = console;
console.warn = (...values: unknown[]): void => {
  if (!EXPECTED.test(String(values[0]))) warn(...values);
};

export const { Provider, errors } = await import('oidc-provider');
