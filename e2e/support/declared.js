import { stringify } from 'yaml';

export const SECRETS = ['first-secret-of-the-job', 'second-secret-of-the-job', 'third-secret-of-the-job'];

export const job = (id, fields) => ({
  id,
  secretEnv: 'JOB_SECRET',
  grants: ['client_credentials'],
  scopes: ['read', 'write'],
  audiences: ['testjwtresourceid'],
  ...fields,
});

/** Writes the file, from an object or as text, and gives the command that applies it. */
export const applying = (site, content, ...flags) => [
  'apply',
  site.write('declared.yaml', typeof content === 'string' ? content : stringify(content)),
  ...flags,
];

/** `add client nightly`, for each change. */
export const summaryOf = ({ changes }) => changes.map(({ action, kind, name }) => `${action} ${kind} ${name}`);
