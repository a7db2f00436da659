/** RFC 6749 §5.2 allows printable ASCII in an `error_description`, less the double quote and the backslash. */
export const oauthErrorText = (message: string): string =>
  message.replace(/[‘’“”"]/g, "'").replace(/[^\x20-\x5b\x5d-\x7e]/gu, '?');
