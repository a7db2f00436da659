/** The body of an answer to `fetch`, or nothing if it is larger than the limit. No more than that is read. */
export async function readAtMost({ body }: Response, maxBytes: number): Promise<Buffer | undefined> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of body ?? []) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > maxBytes) return undefined;
  }
  return bytes;
}
