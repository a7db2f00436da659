import { invalidGrant } from '@keyturn/service/problem';
import { digestOf, newId } from '../../storage/ids.js';
import type { Grant } from './grant.js';
import { redeemCode } from './redeem-code.js';

/** RFC 8628 §3.4 */
export const deviceCodeGrant: Grant = {
  parameters: ['device_code'],
  async authorize(services, request) {
    return redeemCode(services, request, await request.checkDeviceCode(), {
      id: newId(),
      // The device counts as a browser of its own. So signing out where it was approved leaves it alone, and the limits
      // on an app that needed consent hold for its session.
      ownBrowserId: digestOf(newId()),
      // The session lives on: a device sends this code again and again, and two polls may overlap.
      refuseReplay: () => Promise.reject(invalidGrant('The device code has already been used')),
    });
  },
};
