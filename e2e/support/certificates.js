import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './processes.js';

/** Writes a self-signed certificate for 127.0.0.1 and its key, replacing any there. */
export async function makeCertificate(directory) {
  const [certFile, keyFile] = ['cert.pem', 'key.pem'].map((name) => join(directory, name));
  const args =
    'req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1'.split(' ');
  await run('openssl', [...args, '-out', certFile, '-keyout', keyFile]);
  return { certFile, keyFile, ca: readFileSync(certFile) };
}
