import { collectParameters, type Parameters, parseForm } from '@keyturn/service/form';
import { readBody } from '@keyturn/service/http/body';
import { invalid } from '@keyturn/service/problem';
import { strictUtf8 } from '@keyturn/service/text';
import type Koa from 'koa';

const OAUTH_PARAMETER =
  /^(grant_type|username|password|otp|scope|refresh_token|token|client_id|client_secret|code|code_verifier)$/;

async function parseMultipart(ctx: Koa.Context, body: Buffer, parameters: Parameters): Promise<void> {
  const { default: busboy } = await import('busboy');
  const fields: [string, string][] = [];
  await new Promise((resolve, reject) => {
    busboy({ headers: ctx.req.headers, limits: { files: 0 } })
      .on('field', (name, value) => fields.push([name, value ?? '']))
      .on('filesLimit', reject)
      .on('error', reject)
      .on('close', resolve)
      .end(body);
  }).catch(() => {
    throw invalid('The multipart body is malformed, or has a file');
  });
  collectParameters(fields, parameters);
}

/** Parameters as a servlet reads them: from the query string, a form or a multipart form. */
export async function servletParameters(ctx: Koa.Context): Promise<{ parameters: Parameters; usedQuery: boolean }> {
  const parameters = parseForm(ctx.querystring);
  const usedQuery = Object.keys(parameters).some((name) => OAUTH_PARAMETER.test(name));
  const body = await readBody(ctx);
  if (body.length === 0) return { parameters, usedQuery };
  const text = strictUtf8(body, 'The body');
  const type = ctx.request.type.trim().toLowerCase();
  if (type === 'multipart/form-data') await parseMultipart(ctx, body, parameters);
  else if (type === 'application/x-www-form-urlencoded' && !text.startsWith('{')) parseForm(text, parameters);
  // Some HTTP libraries post an empty object when the parameters are all in the query string.
  else if (!usedQuery) {
    throw invalid(
      'Send the parameters as a form (Content-Type: application/x-www-form-urlencoded), such as grant_type=password&username=…&password=…, not as JSON',
    );
  }
  return { parameters, usedQuery };
}
